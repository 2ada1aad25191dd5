// Finds the snapshot that a new claim names, and says whether its namespace may have it.
import type { V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { isProblem, messageOf, Problem } from '../../base/errors.ts';
import { LOOPNAS } from '../../base/names.ts';
import { formatReference, isObjectName, type Reference } from '../../base/reference.ts';
import { quote } from '../../base/text.ts';
import { requireSnapshotId } from '../../csi/snapshot-id.ts';
import type { KubeClient } from '../../kube/client.ts';
import type { ShareAccess } from '../../share/access.ts';
import { MissingFolder } from '../../share/connect.ts';
import { splitPath } from '../../share/path.ts';
import { pathIdentity } from '../../share/source.ts';
import type { Content } from '../../volume/content/content.ts';
import { directoryRefusal, requireVolume } from '../../volume/snapshots/create.ts';
import {
  isSnapshotName,
  isSnapshotOf,
  listSnapshotSets,
  readSnapshot,
  snapshotSetOf,
  type Snapshot,
} from '../../volume/snapshots/store.ts';
import type { Context } from '../context.ts';
import { classNameOf, FROM_SNAPSHOT } from '../decide.ts';
import { readVolume } from '../persistent-volume.ts';
import { accessWithSecret } from '../secrets.ts';
import { accessToSnapshot, listClasses } from './access.ts';
import { ALLOW_MODE_CHANGE } from './api.ts';

/** On a namespace: it may restore what was made under its name before it was. */
const INHERIT = 'loopnas/inherit-snapshots';

type Found = { snapshot: Snapshot; access: ShareAccess };

/** A VolumeSnapshot is its namespace's if a content, which only an admin can write, names that very object. */
export async function fromVolumeSnapshot(
  client: KubeClient,
  { namespace, name }: Reference,
): Promise<Content> {
  const snapshot = await client.volumeSnapshot({ namespace, name });
  if (!snapshot)
    throw new Problem(
      'missing',
      `dataSource names the VolumeSnapshot "${name}", which does not exist in this namespace`,
    );
  const contentName = snapshot.status?.readyToUse && snapshot.status.boundVolumeSnapshotContentName;
  const content = contentName ? await client.snapshotContent(contentName) : undefined;
  if (!content?.status?.readyToUse || !content.status.snapshotHandle)
    throw new Problem(
      'busy',
      `the claim waits for its dataSource, the VolumeSnapshot "${name}", to be ready`,
    );
  const { driver, volumeSnapshotRef: ref } = content.spec;
  if (ref.uid !== snapshot.metadata?.uid || ref.namespace !== namespace || ref.name !== name)
    throw new Problem('denied', `the content of the VolumeSnapshot "${name}" is bound to another one`);
  if (driver !== LOOPNAS)
    throw new Problem(
      'invalid',
      `the VolumeSnapshot "${name}" is one of ${driver}: use a class of that driver`,
    );
  const named = requireSnapshotId(content.status.snapshotHandle);
  return {
    from: 'snapshot',
    place: named.place,
    access: await accessToSnapshot(client, content, named),
    allowsModeChange: content.metadata?.annotations?.[ALLOW_MODE_CHANGE] === 'true',
  };
}

export function parseFromSnapshot(text: string): { claimName: string; name: string } {
  const [claimName = '', name = '', ...extra] = text.trim().split('/');
  if (extra.length === 0 && isObjectName(claimName) && isSnapshotName(name)) return { claimName, name };
  throw new Problem(
    'invalid',
    `annotation ${FROM_SNAPSHOT} is ${quote(text)}: write it as CLAIM/NAME, with a claim of this namespace and one of its snapshots`,
  );
}

export async function fromAnnotation(
  context: Context,
  claim: V1PersistentVolumeClaim,
  text: string,
): Promise<Content> {
  const { claimName, name } = parseFromSnapshot(text);
  const original = { namespace: claim.metadata?.namespace ?? '', name: claimName };
  const { snapshot, access } =
    (await ofPresentVolume(context, original, name)) ??
    (await ofEarlierVolume(context, original, name, classNameOf(claim)));
  return { from: 'snapshot', place: snapshot, access };
}

/** The namespace has the volume now, so it may have those snapshots of it that were not taken in another. */
async function ofPresentVolume(
  { client, pool }: Context,
  original: Reference,
  name: string,
): Promise<Found | undefined> {
  const claim = await client.claim(original);
  const pvName = claim?.spec?.volumeName;
  const pv = pvName ? await client.volume(pvName) : undefined;
  const volume = pv && pv.spec?.claimRef?.uid === claim?.metadata?.uid ? readVolume(pv) : undefined;
  if (!volume) return undefined;
  if (volume.location.volumeType === 'directory') throw directoryRefusal(formatReference(original));
  const access = await accessWithSecret(client, volume.location, volume.secret);
  const { subDir } = volume.location;
  return pool.use(access, async ({ share }) => {
    // The volume's loss may be the very reason for the restore.
    const record = await requireVolume(share, subDir, volume.pvName).catch((error: unknown) => {
      if (!isProblem(error, 'missing', 'damaged')) throw error;
    });
    if (!record) return undefined;
    const snapshot = await readSnapshot(share, { ...snapshotSetOf(subDir, record), name });
    const { namespace } = snapshot?.record.volume.claim ?? original;
    return snapshot?.isWhole && isSnapshotOf(snapshot, record) && namespace === original.namespace
      ? { snapshot, access }
      : undefined;
  });
}

/** Looks where each class would have put a claim of that name, in the new claim's own class first. */
async function ofEarlierVolume(
  context: Context,
  original: Reference,
  name: string,
  ownClass: string,
): Promise<Found> {
  const { client, progress } = context;
  const classes = await listClasses(client, { pvName: 'pv', claim: original });
  const seen = new Set<string>();
  let trouble = '';
  for (const volumeClass of classes.sort(
    (a, b) => Number(b.name === ownClass) - Number(a.name === ownClass),
  )) {
    const { location, controllerSecret } = volumeClass;
    const { parent } = splitPath(location.subDir);
    const place = pathIdentity(location.source, parent);
    if (location.volumeType !== 'image' || seen.has(place)) continue;
    progress.signal.throwIfAborted();
    progress.report(`looking for the snapshot in the class ${volumeClass.name}`);
    let found: Found | undefined;
    try {
      const access = await accessWithSecret(client, location, controllerSecret);
      found = await findNewest(context, access, { parent, original, name });
      seen.add(place);
    } catch (error) {
      if (!(error instanceof MissingFolder))
        trouble ||= ` The class ${volumeClass.name} could not be searched: ${messageOf(error)}`;
    }
    if (!found) continue;
    await requireSameOwner(client, original, found.snapshot);
    return found;
  }
  throw new Problem(
    'missing',
    `annotation ${FROM_SNAPSHOT} names the snapshot "${name}" of the claim "${original.name}", and this namespace has none: \`loopnas snapshot ls\` lists them.${trouble}`,
  );
}

function findNewest(
  { pool }: Context,
  access: ShareAccess,
  { parent, original, name }: { parent: string; original: Reference; name: string },
): Promise<Found | undefined> {
  return pool.use(access, async ({ share }) => {
    let newest: Snapshot | undefined;
    for (const set of await listSnapshotSets(share, parent)) {
      const snapshot = await readSnapshot(share, { ...set, name });
      const claim = snapshot?.isWhole && snapshot.record.volume.claim;
      const isMatch = claim && formatReference(claim) === formatReference(original);
      if (isMatch && snapshot.record.createdAt > (newest?.record.createdAt ?? '')) newest = snapshot;
    }
    return newest && { snapshot: newest, access };
  });
}

/** A namespace's name can pass to someone else. A volume that is older than the namespace was an earlier one's. */
async function requireSameOwner(
  client: KubeClient,
  { namespace }: Reference,
  { record }: Snapshot,
): Promise<void> {
  const { metadata } = (await client.namespace(namespace)) ?? {};
  const isOwn = Date.parse(record.volume.createdAt) >= (metadata?.creationTimestamp?.getTime() ?? Infinity);
  if (isOwn || metadata?.annotations?.[INHERIT] === 'true') return;
  throw new Problem(
    'denied',
    `the snapshot is of a volume from before this namespace was made, which may have been someone else's. If it is yours, have an admin run: kubectl annotate namespace ${namespace} ${INHERIT}=true`,
  );
}
