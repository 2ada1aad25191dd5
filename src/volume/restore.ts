import { Problem } from '../base/errors.ts';
import { formatReference } from '../base/reference.ts';
import { isSamePath, joinPath, splitPath } from '../share/path.ts';
import { isInPlace, isPlantable, namesOf } from './catalogue.ts';
import { survey } from './format/layout.ts';
import type { KnownVolume } from './scan.ts';

export interface Selection {
  /** Only these, each by its folder, its PV or namespace/claim. */
  volume?: string[];
  archived?: boolean;
  /** Also those whose record a pod of another namespace could have written. */
  nested?: boolean;
}

type Warn = (message: string) => void;

/** Picks the volumes to bring back out of all that were found, and gives each names of its own. */
export function chooseVolumes(all: KnownVolume[], selection: Selection, warn: Warn): KnownVolume[] {
  const found = all.filter(isInPlace);
  const { volume: wanted, archived, nested } = selection;
  const unknown = wanted?.find((name) => !found.some((volume) => namesOf(volume).includes(name)));
  if (unknown) throw new Problem('missing', `no volume is called ${unknown}: \`loopnas ls\` lists them`);
  const asked = found.filter((volume) => !wanted || namesOf(volume).some((name) => wanted.includes(name)));

  const chosen: KnownVolume[] = [];
  let archives = 0;
  for (const volume of asked.toSorted(byRank)) {
    const { path, record, enclosing } = volume;
    // A forged record can give any PV or claim as its name, but it cannot choose its folder.
    const isNamed = wanted?.includes(path);
    const original = chosen.find((other) => isCopyOf(volume, other));
    const stranger = enclosing.find(({ claim }) => claim?.namespace !== record.claim?.namespace);
    if (original && !isNamed)
      warn(`left out ${path}, a copy of ${original.path}: name it with --volume to restore it`);
    else if (stranger && !isNamed && !nested)
      warn(
        `left out ${path}: pods of another namespace can write there, through ${stranger.pvName}. If you trust them, add --nested`,
      );
    else if (volume.state === 'archived' && !archived && !wanted) archives++;
    else chosen.push(volume);
  }
  if (archives > 0)
    warn(`left out ${archives} archived volume${archives > 1 ? 's' : ''}: add --archived to restore them`);
  return withDistinctNames(chosen, warn);
}

function isCopyOf({ record }: KnownVolume, { record: other }: KnownVolume): boolean {
  return record.pvName === other.pvName && record.createdAt === other.createdAt;
}

/** The best first: one that no pod could have faked, then the live, newest, unmoved and last taken-over one. */
function byRank(a: KnownVolume, b: KnownVolume): number {
  const [ofA, ofB] = [rankOf(a), rankOf(b)];
  const at = ofA.findIndex((value, index) => value !== ofB[index]);
  return (ofB[at] ?? 0) - (ofA[at] ?? 0);
}

function rankOf({ record, source, subDir, path, images, state, enclosing }: KnownVolume): number[] {
  const whole = joinPath(source.folder, subDir);
  const { generations } = survey(images.map((image) => splitPath(image).name));
  return [
    !isPlantable({ record, enclosing }),
    state === 'live',
    Date.parse(record.claimedAt ?? record.createdAt) || 0,
    // A record of the first release has no `path`.
    isSamePath(whole, record.path ?? whole),
    `/${whole}`.endsWith(`/${record.subDir}`),
    Math.max(0, ...generations),
    -path.split('/').length,
  ].map(Number);
}

/** A claim's name may have been used again. The best volume keeps it. */
function withDistinctNames(ranked: KnownVolume[], warn: Warn): KnownVolume[] {
  const taken = new Set<string>();
  const ownNames = new Set(
    ranked.flatMap(({ record: { pvName, claim } }) => [
      `/${pvName}`,
      ...(claim ? [formatReference(claim)] : []),
    ]),
  );
  const distinct = (scope: string, name: string, path: string): string => {
    let free = name;
    const isFree = (): boolean =>
      !taken.has(`${scope}/${free}`) && (free === name || !ownNames.has(`${scope}/${free}`));
    for (let count = 2; !isFree(); count++) free = `${name.slice(0, 240)}-${count}`;
    taken.add(`${scope}/${free}`);
    if (free !== name)
      warn(`another volume is also called ${name}, so the one in ${path} is restored as ${free}`);
    return free;
  };
  return ranked.map((volume) => {
    const { pvName, claim } = volume.record;
    const names = {
      pvName: distinct('', pvName, volume.path),
      claim: claim && { ...claim, name: distinct(claim.namespace, claim.name, volume.path) },
    };
    return { ...volume, record: { ...volume.record, ...names } };
  });
}
