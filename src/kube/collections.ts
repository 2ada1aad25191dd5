// What loopnas lists and watches.
import type { KubernetesObject, V1ListMeta } from '@kubernetes/client-node';
import * as z from 'zod';
import { messageOf } from '../base/errors.ts';
import { warnOnce } from '../base/log.ts';
import type { Apis, Call, Connection } from './connection.ts';
import {
  customObjectSchema,
  parseObject,
  SNAPSHOT_API,
  SNAPSHOT_GROUP,
  snapshotContentSchema,
} from './snapshot-objects.ts';

export interface Page<T> {
  metadata?: V1ListMeta;
  items: T[];
}

interface PageQuery {
  limit: number;
  _continue?: string;
  fieldSelector?: string;
}

type List<T> = (apis: Apis, query: PageQuery, options: Parameters<Call<T>>[1]) => Promise<Page<T>>;

export interface Collection<T extends KubernetesObject> {
  /** The library's Watch takes a path, where its other calls know their own. */
  path: string;
  fieldSelector?: string;
  list: List<T>;
  /** Gives an object of a watch the shape that it has in a listing. Undefined if it is malformed. */
  read(json: unknown, connection: Connection): T | undefined;
}

export const collections = {
  claims: builtIn('/api/v1/persistentvolumeclaims', 'V1PersistentVolumeClaim', ({ core }, query, options) =>
    core.listPersistentVolumeClaimForAllNamespaces(query, options),
  ),
  volumes: builtIn('/api/v1/persistentvolumes', 'V1PersistentVolume', ({ core }, query, options) =>
    core.listPersistentVolume(query, options),
  ),
  classes: builtIn(
    '/apis/storage.k8s.io/v1/storageclasses',
    'V1StorageClass',
    ({ storage }, query, options) => storage.listStorageClass(query, options),
  ),
  nodes: builtIn('/api/v1/nodes', 'V1Node', ({ core }, query, options) => core.listNode(query, options)),
  podsIn: (namespace: string) =>
    builtIn(`/api/v1/namespaces/${encodeURIComponent(namespace)}/pods`, 'V1Pod', ({ core }, query, options) =>
      core.listNamespacedPod({ ...query, namespace }, options),
    ),
  podsOn: (nodeName: string) => ({
    ...builtIn('/api/v1/pods', 'V1Pod', ({ core }, query, options) =>
      core.listPodForAllNamespaces(query, options),
    ),
    fieldSelector: `spec.nodeName=${nodeName}`,
  }),
  eventsOf: (namespace: string, uid: string) => ({
    ...builtIn(
      `/api/v1/namespaces/${encodeURIComponent(namespace)}/events`,
      'CoreV1Event',
      ({ core }, query, options) => core.listNamespacedEvent({ ...query, namespace }, options),
    ),
    fieldSelector: `involvedObject.uid=${uid}`,
  }),
  secretsIn: (namespace: string) =>
    builtIn(
      `/api/v1/namespaces/${encodeURIComponent(namespace)}/secrets`,
      'V1Secret',
      ({ core }, query, options) => core.listNamespacedSecret({ ...query, namespace }, options),
    ),
  contents: custom({ ...SNAPSHOT_API, plural: 'volumesnapshotcontents' }, snapshotContentSchema),
  /** Has one object while the cluster has the VolumeSnapshot API, and otherwise none. */
  contentsDefinition: {
    ...custom(
      { group: 'apiextensions.k8s.io', version: 'v1', plural: 'customresourcedefinitions' },
      customObjectSchema,
    ),
    fieldSelector: `metadata.name=volumesnapshotcontents.${SNAPSHOT_GROUP}`,
  },
};

function builtIn<T extends KubernetesObject>(path: string, model: string, list: List<T>): Collection<T> {
  return { path, list, read: (json, connection) => connection.revive(json, model) as T };
}

function custom<T extends KubernetesObject>(
  resource: { group: string; version: string; plural: string },
  schema: z.ZodType<T>,
): Collection<T> {
  const pageSchema = z.object({
    metadata: z.object({ resourceVersion: z.string(), continue: z.string().optional() }),
    items: z.array(z.unknown()),
  });
  // One malformed object, which may well be another driver's, must not hide all the others.
  const read = (json: unknown): T | undefined => {
    try {
      return parseObject(schema, `${resource.plural}/${(json as KubernetesObject).metadata?.name}`, json);
    } catch (error) {
      warnOnce(messageOf(error));
      return undefined;
    }
  };
  return {
    path: `/apis/${resource.group}/${resource.version}/${resource.plural}`,
    read,
    async list(apis, query, options) {
      const json: unknown = await apis.custom.listClusterCustomObject({ ...resource, ...query }, options);
      const { metadata, items } = parseObject(pageSchema, `the list of ${resource.plural}`, json);
      return {
        metadata: { resourceVersion: metadata.resourceVersion, _continue: metadata.continue },
        items: items.flatMap((item) => read(item) ?? []),
      };
    },
  };
}
