// Finds the backup that a new claim is to start with, and says whether its namespace may have it.
import type { V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { messageOf, Problem } from '../../base/errors.ts';
import { formatReference, isObjectName, referenceTo } from '../../base/reference.ts';
import { quote, suggest } from '../../base/text.ts';
import { isBackupId, LATEST, pickBackup, preferringCluster } from '../../backup/catalogue.ts';
import type { Repository } from '../../backup/repository.ts';
import { asEarlierVolume, describeBackup, shortId, type Backup } from '../../backup/tags.ts';
import type { Content } from '../../volume/content/content.ts';
import type { Remains } from '../../volume/reuse/remains.ts';
import type { VolumeClass, VolumeNames } from '../../volume/settings/parameters.ts';
import { boundPvOf } from '../bound-volume.ts';
import { FROM_BACKUP, INHERIT } from '../claim-policies.ts';
import { listClasses } from '../classes.ts';
import type { Context } from '../context.ts';
import { pvNameFor } from '../decide.ts';
import { clusterUidOf, runErrand } from '../movers/errand.ts';
import { placeOfNew } from '../movers/place.ts';
import { readRecorded } from '../persistent-volume.ts';
import { LAST_BACKUP } from './back-up.ts';
import { backupsIn, repositoryOf } from './repositories.ts';

type Found = Backup & { repository: Repository };

export function parseFromBackup(text: string): { claimName: string; id: string } {
  const [claimName = '', id = LATEST, ...extra] = text.trim().split('/');
  if (extra.length === 0 && isObjectName(claimName) && isBackupId(id)) return { claimName, id };
  throw new Problem(
    'invalid',
    `annotation ${FROM_BACKUP} is ${quote(text)}: write it as CLAIM or CLAIM/ID, with a claim of this namespace and an id from \`loopnas backup ls\``,
  );
}

/** With no id, a claim's name means one volume: the one that it is bound to, or else the one that had the name last. */
export async function fromBackupAnnotation(
  context: Context,
  claim: V1PersistentVolumeClaim,
  volumeClass: VolumeClass,
  text: string,
): Promise<Content> {
  const { client } = context;
  const { claimName, id } = parseFromBackup(text);
  const original = { namespace: claim.metadata?.namespace ?? '', name: claimName };
  const present = await boundPvOf(client, await client.claim(original));
  const presentName = present?.metadata?.name;
  const isNamed = (one: Found): boolean =>
    one.claim.namespace === original.namespace && [one.claim.name, one.pv].includes(claimName);
  const matches = (one: Found): boolean => id === LATEST || one.id.startsWith(id);
  const first =
    (present && readRecorded(present)?.policies.class?.backup?.secret) ?? volumeClass.policies.backup?.secret;
  const names = { pvName: presentName ?? claimName, claim: original };
  const { all, trouble } = await search(context, names, first, (one) => isNamed(one) && matches(one));
  const named = all.filter(isNamed);

  const { metadata } = (await client.namespace(original.namespace)) ?? {};
  const isOwn = (one: Found): boolean => one.namespace === metadata?.uid || one.pv === presentName;
  const allowed = metadata?.annotations?.[INHERIT] === 'true' ? named : named.filter(isOwn);
  if (!allowed.some(matches) && named.some(matches))
    throw new Problem(
      'denied',
      `the backup is of a volume from before this namespace was made, or of another cluster, which may have been someone else's. If it is yours, have an admin run: kubectl annotate namespace ${original.namespace} ${INHERIT}=true`,
    );
  if (allowed.length === 0) {
    const ofNamespace = all.filter((one) => one.claim.namespace === original.namespace);
    const hint =
      ofNamespace.length > 0 &&
      suggest(
        claimName,
        ofNamespace.map((one) => one.claim.name),
      );
    throw new Problem(
      'missing',
      `annotation ${FROM_BACKUP} names the claim "${claimName}", of which this namespace has no backup.${hint || ' `loopnas backup ls` lists them.'}${trouble}`,
    );
  }
  const backup = pickBackup(id === LATEST && allowed.some(isOwn) ? allowed.filter(isOwn) : allowed, id);
  // A move gives the new PV the time of the old one's last backup.
  const isItsLast =
    Date.parse(backup.time) === Date.parse(present?.metadata?.annotations?.[LAST_BACKUP] ?? '');
  if (id === LATEST && present && backup.pv !== presentName && !isItsLast)
    throw new Problem(
      'missing',
      `annotation ${FROM_BACKUP} names the claim "${claimName}", which has had no backup since it got the volume ${presentName}. If you mean the earlier one of ${backup.time}, write ${claimName}/${shortId(backup)}`,
    );
  return contentOf(context, claim, volumeClass, backup);
}

/** For `onExisting: restore`, which is the admin's consent. It fails while the repository cannot be read. */
export async function findNewestBackup(
  context: Context,
  claim: V1PersistentVolumeClaim,
  volumeClass: VolumeClass,
): Promise<Remains | undefined> {
  const { client, events } = context;
  const template = volumeClass.policies.backup?.secret;
  if (!template) return undefined;
  const wanted = referenceTo(claim.metadata);
  const repository = await repositoryOf(client, template, { pvName: pvNameFor(claim), claim: wanted });
  const all = await backupsIn(context, repository).catch((error: unknown) => {
    if (!(error instanceof Problem)) throw error;
    throw new Problem(error.kind, `the claim waits, since it may have a backup: ${error.message}`);
  });
  const named = (all ?? []).filter((one) => formatReference(one.claim) === formatReference(wanted));
  const backup = preferringCluster(named, await clusterUidOf(client)).at(-1);
  if (backup) {
    const content = contentOf(context, claim, volumeClass, { ...backup, repository });
    return {
      content,
      time: backup.time,
      sizeBytes: backup.kind === 'directory' ? 0 : backup.size,
      earlier: asEarlierVolume(backup),
    };
  }
  const message = all
    ? `${repository.label} has no backup of this claim`
    : `there is no repository at ${repository.label} yet`;
  void events.record(
    { kind: 'PersistentVolumeClaim', metadata: claim.metadata },
    'Normal',
    'NoBackupFound',
    message,
  );
  return undefined;
}

/**
 * Oldest first. `first` is the `backupSecret` that the claim is known or likely to have had. If that repository
 * cannot be read, the claim waits. Those of the other classes are read only if it has nothing that `isWanted`.
 */
async function search(
  context: Context,
  names: VolumeNames,
  first: string | undefined,
  isWanted: (backup: Found) => boolean,
): Promise<{ all: Found[]; trouble: string }> {
  const read = async (template: string): Promise<Found[]> => {
    const repository = await repositoryOf(context.client, template, names);
    return ((await backupsIn(context, repository)) ?? []).map((backup) => ({ ...backup, repository }));
  };
  const own = first ? await read(first) : [];
  if (own.some(isWanted)) return { all: own, trouble: '' };
  const others = new Set(
    (await listClasses(context.client)).flatMap(({ policies }) => policies.backup?.secret ?? []),
  );
  if (!first && others.size === 0)
    throw new Problem(
      'missing',
      `the claim has the annotation ${FROM_BACKUP}, but no class has a backupSecret: add that to its class`,
    );
  const all = new Map(own.map((backup) => [backup.id, backup]));
  let trouble = '';
  const add = async (template: string): Promise<void> => {
    try {
      for (const backup of await read(template)) if (!all.has(backup.id)) all.set(backup.id, backup);
    } catch (error) {
      trouble ||= ` Another class's repository could not be searched: ${messageOf(error)}`;
    }
  };
  await Promise.all([...others].filter((template) => template !== first).map(add));
  context.progress.signal.throwIfAborted();
  return { all: [...all.values()].sort((a, b) => a.time.localeCompare(b.time)), trouble };
}

function contentOf(
  context: Context,
  claim: V1PersistentVolumeClaim,
  volumeClass: VolumeClass,
  backup: Found,
): Content {
  const { repository, id, size, kind } = backup;
  return {
    ...{ from: 'backup', text: describeBackup(backup), kind, sizeBytes: size },
    async withFilled(plan, { share }, publish) {
      const { client } = context;
      const order = {
        task: 'restore',
        repository: repository.secret,
        place: await placeOfNew(client, volumeClass, plan, share.source),
        plan,
        backup: { id, size },
      } as const;
      await backupsIn(context, repository, { isForMover: true });
      return runErrand(
        context,
        { key: claim.metadata?.uid ?? '', revision: '', order, claim: claim.metadata },
        ({ workId }) => publish(workId),
      );
    },
  };
}
