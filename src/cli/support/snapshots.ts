import { Problem } from '../../base/errors.ts';
import { ambiguous, namesOf, volumeCalled } from '../../volume/catalogue.ts';
import type { KnownVolume } from '../../volume/scan.ts';
import { directoryRefusal } from '../../volume/snapshots/create.ts';
import type { ListedSnapshot, Snapshot } from '../../volume/snapshots/store.ts';
import { warn } from './output.ts';

/** Those of the one volume that a name means. Earlier volumes of a claim's name are reached by their PV's name. */
export function snapshotsCalled(all: KnownVolume[], name: string): ListedSnapshot[] {
  const meant = volumeCalled(all, name);
  if (meant.record.volumeType === 'directory') throw directoryRefusal(name);
  const earlier = all.filter(
    (one) => one !== meant && one.snapshots.length > 0 && namesOf(one).includes(name),
  );
  // A CSI caller may use a PV's name again, and then nothing else would reach the earlier volume's snapshots.
  const namesakes = earlier.filter(({ record }) => record.pvName === meant.record.pvName);
  for (const { record } of earlier.filter((one) => !namesakes.includes(one)))
    warn(`an earlier volume was called ${name} too: name it as ${record.pvName} to reach its snapshots`);
  return [...namesakes, meant].flatMap(({ snapshots }) => snapshots);
}

export function pickSnapshot(snapshots: Snapshot[], volume: string, name: string): Snapshot {
  const named = snapshots.filter((one) => one.name === name);
  if (named.length > 1)
    throw ambiguous(
      volume,
      named.map(({ pvName }) => pvName),
    );
  if (named[0]) return named[0];
  throw new Problem(
    'missing',
    `${volume} has no snapshot called ${name}: \`loopnas snapshot ls\` lists them`,
  );
}
