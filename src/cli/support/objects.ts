import { stringify } from 'yaml';
import { buildVolume } from '../../controller/persistent-volume.ts';
import { formatSource, type Source } from '../../share/source.ts';
import type { VolumeRecord } from '../../volume/format/record.ts';
import { kindOf } from '../../volume/kinds/kind.ts';
import { parseLocation } from '../../volume/settings/location.ts';
import { policyAnnotationsIn } from '../../volume/settings/policies.ts';
import { printJson } from './output.ts';

/** The PV of a volume that exists, and the claim that binds to it if the record names one. */
export function volumeObjects(stored: VolumeRecord, source: Source, encrypted = false): object[] {
  const record: VolumeRecord = {
    ...stored,
    volumePlugin: kindOf(stored) === 'block' ? 'csi' : stored.volumePlugin,
    // Outside the controller's pod, only the record can tell where loopnas is installed.
    sealedIn: process.env.POD_NAMESPACE || stored.sealedIn,
  };
  const { subDir, volumeType, onDelete, mountOptions } = record;
  const location = parseLocation({
    source: formatSource(source),
    subDir,
    volumeType,
    onDelete,
    mountOptions,
  });
  // Retain, so that a slip while rebuilding a cluster costs no data.
  const pv = buildVolume({ record, location: { ...location, encrypted }, reclaimPolicy: 'Retain' });
  if (!record.claim) return [pv];
  const { accessModes, volumeMode, storageClassName, capacity } = pv.spec ?? {};
  const spec = {
    accessModes,
    volumeMode,
    storageClassName,
    volumeName: record.pvName,
    resources: { requests: capacity },
  };
  // Anyone who can write the share can edit a record, so it gets no other annotation into the cluster.
  const metadata = { ...record.claim, annotations: policyAnnotationsIn(record.policies?.annotations) };
  return [pv, { apiVersion: 'v1', kind: 'PersistentVolumeClaim', metadata, spec }];
}

/** Those that every cluster has are left out, since applying a bare namespace over one takes away its labels. */
export function namespaceObjects(records: VolumeRecord[]): object[] {
  return [...new Set(records.flatMap(({ claim }) => claim?.namespace ?? []))]
    .filter((name) => !/^(default|loopnas|kube-.*)$/.test(name))
    .map((name) => ({ apiVersion: 'v1', kind: 'Namespace', metadata: { name } }));
}

export function printObjects(objects: object[], format: string): void {
  if (format === 'json') return printJson({ apiVersion: 'v1', kind: 'List', items: objects });
  // kubectl reads YAML 1.1, where a bare `no` or `on` is not a string.
  for (const object of objects)
    process.stdout.write(`---\n${stringify(object, { aliasDuplicateObjects: false, schema: 'yaml-1.1' })}`);
}
