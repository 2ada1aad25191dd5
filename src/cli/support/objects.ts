import { stringify } from 'yaml';
import { buildVolume } from '../../controller/persistent-volume.ts';
import { formatSource, type Source } from '../../share/source.ts';
import type { VolumeRecord } from '../../volume/format/record.ts';
import { kindOf } from '../../volume/kinds/kind.ts';
import { parseLocation } from '../../volume/settings/location.ts';
import { printJson } from './output.ts';

/** The PV of a volume that exists, and the claim that binds to it if the record names one. */
export function volumeObjects(stored: VolumeRecord, source: Source, encrypted = false): object[] {
  const record: VolumeRecord = kindOf(stored) === 'block' ? { ...stored, volumePlugin: 'csi' } : stored;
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
  return [pv, { apiVersion: 'v1', kind: 'PersistentVolumeClaim', metadata: record.claim, spec }];
}

export function printObjects(objects: object[], format: string): void {
  if (format === 'json') return printJson({ apiVersion: 'v1', kind: 'List', items: objects });
  // kubectl reads YAML 1.1, where a bare `no` or `on` is not a string.
  for (const object of objects)
    process.stdout.write(`---\n${stringify(object, { aliasDuplicateObjects: false, schema: 'yaml-1.1' })}`);
}
