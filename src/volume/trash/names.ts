import { Problem } from '../../base/errors.ts';
import { formatReference } from '../../base/reference.ts';
import { quote, suggest } from '../../base/text.ts';
import { ambiguous, namesOf } from '../catalogue.ts';
import type { TrashEntry } from './entries.ts';

export function entriesCalled(entries: TrashEntry[], name: string): TrashEntry[] {
  return entries.filter(({ record, folder }) =>
    [folder, ...namesOf({ record, path: record.subDir })].includes(name),
  );
}

/** Fails if the name has several entries, as after a claim was deleted twice. The newest may well be the empty one. */
export function requireEntry(entries: TrashEntry[], name: string): TrashEntry {
  const [entry, ...others] = entriesCalled(entries, name);
  const claims = entries.flatMap(({ record }) => (record.claim ? formatReference(record.claim) : []));
  if (!entry) {
    const advice = (claims.length > 0 && suggest(name, claims)) || ' `loopnas trash ls` lists it.';
    throw new Problem('missing', `no volume in the trash is called ${quote(name)}.${advice}`);
  }
  if (others.length === 0) return entry;
  const isPvShared = others.some(({ record }) => record.pvName === entry.record.pvName);
  const describe = (one: TrashEntry): string =>
    `${isPvShared ? one.folder : one.record.pvName} (deleted at ${one.deletedAt})`;
  throw ambiguous(name, [entry, ...others].map(describe));
}
