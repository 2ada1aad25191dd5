import type { V1StorageClass } from '@kubernetes/client-node';
import { ifValid } from '../../base/errors.ts';
import type { KubeClient } from '../../kube/client.ts';
import type { ShareAccess } from '../../share/access.ts';
import { lineage } from '../../share/path.ts';
import { pathIdentity, type Source } from '../../share/source.ts';
import { ANY_CLAIM, applyClass, parseRules } from '../classes.ts';
import { accessWithSecret } from '../secrets.ts';
import type { ClusterFacts } from './cluster.ts';

/** A source that a class or a PV names. */
export interface KnownSource {
  id: string;
  source: Source;
  classes: string[];
  /** How far below it volumes lie. */
  depth: number;
  /** Undefined where only a claim would tell which Secret opens it. */
  readAccess: () => Promise<ShareAccess | undefined>;
}

export function listSources(
  client: KubeClient,
  { classes, pvs }: Pick<ClusterFacts, 'classes' | 'pvs'>,
): KnownSource[] {
  const sources = new Map<string, KnownSource>();
  const add = (source: Source, folder: string, readAccess: KnownSource['readAccess']): KnownSource => {
    const id = pathIdentity(source);
    const known = sources.get(id) ?? { id, source, classes: [], depth: 0, readAccess };
    known.depth = Math.max(known.depth, lineage(folder).length);
    sources.set(id, known);
    return known;
  };
  // PVs come first, since they name the very Secret that a class may only have a pattern for.
  for (const { location, secret, isProvisioned, phase } of pvs.values()) {
    const isOnItsOwn = location.volumeType === 'directory' && !isProvisioned;
    if (phase === 'Bound')
      add(location.source, isOnItsOwn ? '' : location.subDir, () =>
        accessWithSecret(client, location, secret),
      );
  }
  for (const storageClass of classes.values()) {
    const { source, subDir = '' } = ifValid(() => parseRules(storageClass))?.location ?? {};
    if (source)
      add(source, subDir, () => accessOfClass(client, storageClass)).classes.push(
        storageClass.metadata?.name ?? '',
      );
  }
  return [...sources.values()];
}

async function accessOfClass(
  client: KubeClient,
  storageClass: V1StorageClass,
): Promise<ShareAccess | undefined> {
  const { location, controllerSecret: secret } = await applyClass(client, storageClass);
  const isPattern = `${secret?.namespace}${secret?.name}`.includes(ANY_CLAIM);
  return isPattern ? undefined : accessWithSecret(client, location, secret);
}
