import { createHash } from 'node:crypto';
import { ifValid, Problem } from '../base/errors.ts';
import { quote } from '../base/text.ts';
import { storageAccess } from '../share/access.ts';
import type { SecretValues } from '../share/credentials.ts';
import { formatOptions } from '../share/options.ts';
import { formatSource } from '../share/source.ts';
import { accessToVolume } from '../volume/home.ts';
import { parseLocation, type VolumeLocation } from '../volume/settings/location.ts';
import type { VolumeRef } from '../volume/volumes.ts';
import { MAX_STRING_BYTES } from './fields.ts';

export interface NamedVolume {
  pvName: string;
  location: VolumeLocation;
}

const PLAIN_NAME = /^[a-z0-9][a-z0-9-]{3,47}$/;
const types = new Map([
  ['i', 'image'],
  ['d', 'directory'],
]);
const policies = new Map([
  ['d', 'delete'],
  ['a', 'archive'],
  ['r', 'retain'],
]);

export function refWithLogin({
  pvName,
  location,
  secrets,
}: NamedVolume & { secrets: SecretValues | undefined }): VolumeRef {
  const { source, options, subDir, volumeType } = location;
  return {
    pvName,
    subDir,
    volumeType,
    access: accessToVolume(storageAccess(source, secrets, options), location),
  };
}

/** A caller may name a volume with any text. One that would not suit a folder is replaced by its hash. */
export function folderSafeName(name: string): string {
  return PLAIN_NAME.test(name) && !/^(com|lpt)\d$/.test(name)
    ? name
    : `vol-${createHash('sha256').update(name).digest('hex').slice(0, 32)}`;
}

/**
 * `source|name|subDir|type and onDelete|options`. DeleteVolume gets nothing but the id, so it holds
 * all that finding the volume takes. SMB allows no `|` in a name.
 */
export function formatVolumeId(pvName: string, location: Omit<VolumeLocation, 'readOnlyMany'>): string {
  const { source, subDir, volumeType, onDelete, options } = location;
  const id = [
    formatSource(source),
    pvName,
    subDir === pvName ? '' : subDir || '/',
    `${volumeType[0]}${onDelete[0]}`,
    formatReach(options),
  ].join('|');
  const excess = Buffer.byteLength(id) - MAX_STRING_BYTES;
  if (excess > 0) {
    throw new Problem(
      'invalid',
      `CSI allows a volume id ${MAX_STRING_BYTES} bytes: shorten source, subDir or the SMB options by ${excess}`,
    );
  }
  return id;
}

/** The mount options that it takes to reach a share. */
export function formatReach({ connection, account }: VolumeLocation['options']): string {
  return formatOptions([...connection, ...Object.entries<string>({ ...account })]);
}

/** The handle of a PV that loopnas writes itself: a volume id, so that the sidecars can use it, or where none fits the PV's name. */
export function volumeHandleFor(pvName: string, location: Omit<VolumeLocation, 'readOnlyMany'>): string {
  const id = ifValid(() => formatVolumeId(pvName, location));
  return id && parseVolumeId(id)?.location.subDir === location.subDir ? id : pvName;
}

/** Undefined for an id that loopnas did not make. */
export function parseVolumeId(id: string): NamedVolume | undefined {
  const [source = '', pvName = '', subDir, flags = '', mountOptions] = id.split('|');
  const volumeType = types.get(flags.charAt(0));
  const onDelete = policies.get(flags.slice(1));
  if (!volumeType || !onDelete || mountOptions === undefined || !PLAIN_NAME.test(pvName)) return undefined;
  const fields = { source, subDir: subDir || pvName, volumeType, onDelete, mountOptions };
  return ifValid(() => ({ pvName, location: parseLocation(fields) }));
}

export function requireVolumeId(id: string): NamedVolume {
  const volume = parseVolumeId(id);
  if (volume) return volume;
  throw unknownVolume(id);
}

export function unknownVolume(id: string): Problem {
  return new Problem(
    'missing',
    `there is no volume with the id ${quote(id)}. A PV written by hand needs source and subDir in csi.volumeAttributes`,
  );
}
