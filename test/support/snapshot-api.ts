// Stands in for the VolumeSnapshot CRDs and the snapshot controller: it makes the objects that those would.
import { waitFor } from '../lab/index.ts';
import { api, create, get, gone, named, patch, pathOf, remove, until } from './api.ts';
import { unique } from './storage.ts';

const GROUP = 'snapshot.storage.k8s.io';
const PREFIX = 'snapshot.storage.kubernetes.io/';
const kinds = {
  VolumeSnapshot: 'volumesnapshots',
  VolumeSnapshotClass: 'volumesnapshotclasses',
  VolumeSnapshotContent: 'volumesnapshotcontents',
};

/** Returns the function that removes them again. */
export async function installSnapshotApi() {
  const definitions = Object.values(kinds).map((plural) =>
    named('CustomResourceDefinition', `${plural}.${GROUP}`),
  );
  for (const [kind, plural] of Object.entries(kinds)) {
    const name = `${plural}.${GROUP}`;
    const open = { type: 'object', 'x-kubernetes-preserve-unknown-fields': true };
    const int64 = { type: 'integer', format: 'int64' };
    const status = { ...open, properties: { creationTime: int64, restoreSize: int64 } };
    const schema = { openAPIV3Schema: { ...open, properties: { status } } };
    if (await get(named('CustomResourceDefinition', name))) continue;
    await create({
      apiVersion: 'apiextensions.k8s.io/v1',
      kind: 'CustomResourceDefinition',
      metadata: { name, annotations: { 'api-approved.kubernetes.io': 'unapproved, for tests' } },
      spec: {
        group: GROUP,
        scope: kind === 'VolumeSnapshot' ? 'Namespaced' : 'Cluster',
        names: { kind, plural },
        versions: [{ name: 'v1', served: true, storage: true, schema, subresources: { status: {} } }],
      },
    });
    await waitFor(name, () => api('GET', `/apis/${GROUP}/v1/${plural}`));
  }
  return async () => {
    for (const content of (await api('GET', `/apis/${GROUP}/v1/volumesnapshotcontents`)).items)
      await patch(content, { metadata: { finalizers: null } });
    await Promise.all(definitions.map((definition) => remove(definition).then(() => gone(definition))));
  };
}

export const makeSnapshotObject = (kind, metadata, fields) =>
  create({ apiVersion: `${GROUP}/v1`, kind, metadata, ...fields });

/** A VolumeSnapshot and the content that is bound to it. `source` has a volume's handle, or a snapshot's. */
export async function makeVolumeSnapshot(source, { namespace = 'default', annotations = {}, ...spec } = {}) {
  const snapshot = await makeSnapshotObject(
    'VolumeSnapshot',
    { name: unique('snapshot'), namespace },
    { spec: {} },
  );
  const { name, uid } = snapshot.metadata;
  const content = await makeSnapshotObject(
    'VolumeSnapshotContent',
    {
      name: `snapcontent-${uid}`,
      annotations,
      finalizers: [`${PREFIX}volumesnapshotcontent-bound-protection`],
    },
    {
      spec: {
        driver: 'loopnas',
        deletionPolicy: 'Delete',
        source,
        volumeSnapshotRef: { namespace, name, uid },
        ...spec,
      },
    },
  );
  return {
    snapshot,
    content,
    /** Its name on the share. */
    name: `snapshot-${uid}`,
    dataSource: { dataSource: { apiGroup: GROUP, kind: 'VolumeSnapshot', name } },
    async ready() {
      const ready = await until(
        content,
        'to be ready',
        ({ status, metadata }) =>
          status?.readyToUse && !metadata.annotations?.[`${PREFIX}volumesnapshot-being-created`],
      );
      const status = { readyToUse: true, boundVolumeSnapshotContentName: content.metadata.name };
      await api('PATCH', `${pathOf(snapshot)}/status`, { status });
      return ready;
    },
    async remove() {
      await patch(content, {
        metadata: { annotations: { [`${PREFIX}volumesnapshot-being-deleted`]: 'yes' } },
      });
      await Promise.all([remove(content), remove(snapshot)]);
      await gone(content);
    },
  };
}

export const volumeHandleOf = ({ pv }) => ({ volumeHandle: pv.spec.csi.volumeHandle });
