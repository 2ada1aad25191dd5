// Finds the volume or the snapshots that an operator means by a folder, a PV's name or namespace/claim.
import { Problem } from '../../base/errors.ts';
import { quote } from '../../base/text.ts';
import type { Progress } from '../../base/time.ts';
import { faultInName, joinPath, splitPath } from '../../share/path.ts';
import type { Share } from '../../share/share.ts';
import { readRecord, recordPath, type VolumeRecord } from '../format/record.ts';
import { namesOf } from '../restore.ts';
import { scanShare } from '../scan.ts';
import { directoryRefusal } from './create.ts';
import type { Snapshot } from './store.ts';

interface Search {
  share: Share;
  progress: Progress;
  warn: (message: string) => void;
}

export async function selectVolume(
  { share, progress, warn }: Search,
  name: string,
  refuseDirectory = directoryRefusal,
): Promise<{ folder: string; record: VolumeRecord }> {
  const isFolder = name.split('/').every((part) => part && !faultInName(part) && !part.includes('\\'));
  const record =
    isFolder && (await share.stat(name))?.isDirectory() && (await readRecord(share, recordPath(name)));
  if (record) return { folder: name, record };

  const named = (await scanShare(share, progress, warn)).filter((found) => namesOf(found).includes(name));
  const live = named.filter(({ isArchived }) => !isArchived);
  const [volume, ...others] = live.length > 0 ? live : named;
  if (!volume) throw new Problem('missing', `no volume is called ${quote(name)}: \`loopnas ls\` lists them`);
  if (others.length > 0)
    throw ambiguous(
      name,
      [volume, ...others].map(({ path }) => path),
    );
  if (volume.record.volumeType === 'directory') throw refuseDirectory(name);
  return { folder: volume.path, record: volume.record };
}

/** All snapshots below the source, or those of the volumes that have or had a name. */
export async function selectSnapshots({ share, progress, warn }: Search, name?: string): Promise<Snapshot[]> {
  const all: Snapshot[] = [];
  const volumes = await scanShare(share, progress, warn, (snapshot) => all.push(snapshot));
  if (name === undefined) return all;
  const named = volumes.filter((volume) => namesOf(volume).includes(name));
  const chosen = all.filter(
    ({ parent, pvName, record: { volume } }) =>
      namesOf({ path: joinPath(parent, splitPath(volume.subDir).name), record: volume }).includes(name) ||
      named.some(({ path, record }) => splitPath(path).parent === parent && record.pvName === pvName),
  );
  if (chosen.length > 0 || named.some(({ record }) => record.volumeType === 'image')) return chosen;
  throw named.length > 0
    ? directoryRefusal(name)
    : new Problem(
        'missing',
        `no volume is or was called ${quote(name)}: \`loopnas snapshot ls\` lists all snapshots`,
      );
}

export function ambiguous(name: string, candidates: string[]): Problem {
  return new Problem('invalid', `several volumes are called ${name}: name one of ${candidates.join(', ')}`);
}
