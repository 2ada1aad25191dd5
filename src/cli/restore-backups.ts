// `restore --from-backup`
import { Problem } from '../base/errors.ts';
import { formatQuantity } from '../base/quantity.ts';
import { formatReference, isObjectName } from '../base/reference.ts';
import { unattended } from '../base/time.ts';
import { backupsCalled, listBackups } from '../backup/catalogue.ts';
import { shortId, type Backup } from '../backup/tags.ts';
import { FROM_BACKUP, INHERIT } from '../controller/claim-policies.ts';
import { listClasses, type NamedClass } from '../controller/classes.ts';
import { hasCluster, KubeClient } from '../kube/client.ts';
import { printObjects } from './support/objects.ts';
import { warn } from './support/output.ts';
import { resolveRepository, useRepository, type RepositoryOptions } from './support/repository-options.ts';

type Options = RepositoryOptions & { volume?: string[]; namespaces: boolean; output: string };

/** Each claim names the newest backup of its name, and the controller makes its PV. */
export async function restoreBackups(source: string, options: Options): Promise<void> {
  const repository = await resolveRepository(source, options.volume?.[0], options);
  const all = await useRepository(repository, (restic) => listBackups(restic, unattended.signal));
  const wanted = options.volume?.flatMap((name) => backupsCalled(all, name));
  const asked = all.filter((one) => !wanted || wanted.includes(one));
  const newest = new Map(asked.map((one) => [formatReference(one.claim), one]));
  if (newest.size === 0) throw new Problem('missing', `found no backups to restore in ${repository.label}`);
  for (const { claim, volume, pv } of new Map(asked.map((one) => [one.volume, one])).values())
    if (newest.get(formatReference(claim))?.volume !== volume)
      warn(
        `left out ${pv}, an earlier volume of ${formatReference(claim)}: name it with --volume to restore it`,
      );

  const classes = hasCluster() ? await listClasses(new KubeClient()).catch(() => undefined) : undefined;
  const claims = [...newest.values()].map((backup) => claimFor(backup, classFor(backup, source, classes)));
  const names = [...new Set([...newest.values()].map(({ claim }) => claim.namespace))];
  const namespaces = names.map((name) => ({
    apiVersion: 'v1',
    kind: 'Namespace',
    metadata: { name, annotations: { [INHERIT]: 'true' } },
  }));
  if (!options.namespaces)
    warn(
      `a namespace that was made anew needs consent: kubectl annotate namespace ${names.join(' ')} ${INHERIT}=true`,
    );
  printObjects([...(options.namespaces ? namespaces : []), ...claims], options.output);
}

/** Its own, or else the one that was named, if that is of the same kind. */
function classFor(backup: Backup, source: string, classes: NamedClass[] | undefined): string {
  if (!classes || classes.some(({ name }) => name === backup.class)) return backup.class;
  const { location } = (isObjectName(source) && classes.find(({ name }) => name === source)) || {};
  const isAlike =
    location &&
    (location.volumeType === 'directory') === (backup.kind === 'directory') &&
    Boolean(location.encrypted) === Boolean(backup.encrypted);
  warn(
    `${formatReference(backup.claim)} had the class "${backup.class}", which is not here: ${isAlike ? `it gets ${source}` : 'make it, or edit the claim'}`,
  );
  return isAlike ? source : backup.class;
}

function claimFor(backup: Backup, storageClassName: string): object {
  const { claim, annotations, modes, kind, size } = backup;
  return {
    apiVersion: 'v1',
    kind: 'PersistentVolumeClaim',
    metadata: {
      ...claim,
      annotations: { ...annotations, [FROM_BACKUP]: `${claim.name}/${shortId(backup)}` },
    },
    spec: {
      accessModes: modes,
      volumeMode: kind === 'block' ? 'Block' : 'Filesystem',
      storageClassName,
      resources: { requests: { storage: formatQuantity(size) } },
    },
  };
}
