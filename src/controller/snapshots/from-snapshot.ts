// Finds the snapshot that a new claim's annotation names, and says whether its namespace may have it.
import type { V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { messageOf, Problem } from '../../base/errors.ts';
import { formatReference, isObjectName, type Reference } from '../../base/reference.ts';
import { quote } from '../../base/text.ts';
import type { ShareAccess } from '../../share/access.ts';
import { MissingFolder } from '../../share/connect.ts';
import { lineage, splitPath } from '../../share/path.ts';
import { isPlantable } from '../../volume/catalogue.ts';
import type { Content } from '../../volume/content/content.ts';
import { hasClaim, lastClaimed, pvNamesOf } from '../../volume/format/identity.ts';
import type { KnownVolume } from '../../volume/scan.ts';
import { directoryRefusal } from '../../volume/snapshots/create.ts';
import { isSnapshotName, type Snapshot } from '../../volume/snapshots/store.ts';
import { boundVolumeOf, refOf } from '../bound-volume.ts';
import { FROM_SNAPSHOT, INHERIT } from '../claim-policies.ts';
import { listClasses } from '../classes.ts';
import type { Context } from '../context.ts';
import { accessWithSecret } from '../secrets.ts';

interface Wanted {
  /** A claim, or a PV that a claim of this namespace had. */
  original: Reference;
  name: string;
}
type Candidate = KnownVolume & { access: ShareAccess };

export function parseFromSnapshot(text: string): { claimName: string; name: string } {
  const [claimName = '', name = '', ...extra] = text.trim().split('/');
  if (extra.length === 0 && isObjectName(claimName) && isSnapshotName(name)) return { claimName, name };
  throw new Problem(
    'invalid',
    `annotation ${FROM_SNAPSHOT} is ${quote(text)}: write it as CLAIM/NAME, with a claim of this namespace and one of its snapshots`,
  );
}

/** A claim's name means one volume: the one that it is bound to, or with no such claim the one that had the name last. */
export async function fromAnnotation(
  context: Context,
  claim: V1PersistentVolumeClaim,
  text: string,
): Promise<Content> {
  const { client, volumes } = context;
  const { claimName, name } = parseFromSnapshot(text);
  const original = { namespace: claim.metadata?.namespace ?? '', name: claimName };
  const wanted = { original, name };
  const present = await boundVolumeOf(client, await client.claim(original));
  if (!present) return ofEarlierVolume(context, wanted);

  if (present.location.volumeType === 'directory') throw directoryRefusal(formatReference(original));
  const ref = await refOf(client, present);
  const place = pick((await volumes.listSnapshots(ref)).snapshots, wanted);
  if (place) return { from: 'snapshot', place, access: ref.access };
  throw lacking(wanted, present.pvName, (await search(context, wanted)).candidates);
}

async function ofEarlierVolume(context: Context, wanted: Wanted): Promise<Content> {
  const { original, name } = wanted;
  const { metadata } = (await context.client.namespace(original.namespace)) ?? {};
  const { candidates, trouble } = await search(context, wanted);
  const own = candidates.filter(({ record }) => record.uids && record.uids.namespace === metadata?.uid);
  const allowed = metadata?.annotations?.[INHERIT] === 'true' ? candidates : own;
  const last = lastClaimed(own.length > 0 ? own : allowed);
  if (last) {
    // A claim that was restored in place, and is made again from the same manifest, means the same snapshot.
    const { clonedFrom = '', fromSnapshot } = last.record;
    const origin = allowed.find(
      ({ record }) => fromSnapshot === name && pvNamesOf(record).includes(clonedFrom),
    );
    for (const { snapshots, access } of origin ? [last, origin] : [last]) {
      const place = pick(snapshots, wanted);
      if (place) return { from: 'snapshot', place, access };
    }
    throw lacking(wanted, last.record.pvName, candidates);
  }
  if (candidates.some(({ snapshots }) => pick(snapshots, wanted)))
    throw new Problem(
      'denied',
      `the snapshot is of a volume from before this namespace was made, or of another cluster, which may have been someone else's. If it is yours, have an admin run: kubectl annotate namespace ${original.namespace} ${INHERIT}=true`,
    );
  throw new Problem(
    'missing',
    `annotation ${FROM_SNAPSHOT} names the snapshot "${name}" of the claim "${original.name}", and this namespace has none: \`loopnas snapshot ls\` lists them.${trouble}`,
  );
}

/** A volume that came from another namespace does not bring the snapshots that were taken there. */
function pick(snapshots: Snapshot[], { original, name }: Wanted): Snapshot | undefined {
  return snapshots.findLast(
    (one) =>
      one.name === name &&
      one.isWhole &&
      (one.record.volume.claim ?? original).namespace === original.namespace,
  );
}

function lacking(wanted: Wanted, pvName: string, candidates: Candidate[]): Problem {
  const { original, name } = wanted;
  const earlier = lastClaimed(candidates.filter(({ snapshots }) => pick(snapshots, wanted)));
  const advice = earlier
    ? `An earlier volume of that claim has one: if you mean that, write ${earlier.record.pvName}/${name}`
    : '`loopnas snapshot ls` lists them';
  return new Problem(
    'missing',
    `annotation ${FROM_SNAPSHOT} names the snapshot "${name}" of "${original.name}", whose volume ${pvName} has none of that name. ${advice}`,
  );
}

/** Looks in the source of each class for the volumes that have had the name. A dead share does not hide the others. */
async function search(
  { client, volumes, progress }: Context,
  { original }: Wanted,
): Promise<{ candidates: Candidate[]; trouble: string }> {
  const isNamed = ({ record }: KnownVolume): boolean =>
    hasClaim(record, original) ||
    (record.claim?.namespace === original.namespace && pvNamesOf(record).includes(original.name));
  const classes = await listClasses(client, { pvName: 'pv', claim: original });
  let trouble = '';
  const found = await Promise.all(
    classes.map(async ({ name, location, controllerSecret }): Promise<Candidate[]> => {
      if (location.volumeType !== 'image') return [];
      try {
        const access = await accessWithSecret(client, location, controllerSecret);
        const maxDepth = lineage(location.subDir).length;
        const all = await volumes.list(access, {
          progress,
          warn: () => undefined,
          maxDepth,
          withSnapshots: true,
        });
        const { parent } = splitPath(location.subDir);
        return all
          .filter((one) => isNamed(one) && (splitPath(one.path).parent === parent || !isPlantable(one)))
          .map((one) => ({ ...one, access }));
      } catch (error) {
        if (!(error instanceof MissingFolder))
          trouble ||= ` The class ${name} could not be searched: ${messageOf(error)}`;
        return [];
      }
    }),
  );
  progress.signal.throwIfAborted();
  return { candidates: found.flat(), trouble };
}
