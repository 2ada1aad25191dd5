import { ifValid, Problem } from '../base/errors.ts';
import { quote } from '../base/text.ts';
import { parseMountOptions } from '../share/options.ts';
import { parseFolder } from '../share/path.ts';
import { formatSource, parseSource } from '../share/source.ts';
import type { VolumeLocation } from '../volume/settings/location.ts';
import { canHaveSnapshots, isSnapshotName, type SnapshotPlace } from '../volume/snapshots/store.ts';
import { formatReach } from './volume-id.ts';

export interface NamedSnapshot extends Pick<VolumeLocation, 'source' | 'options'> {
  place: SnapshotPlace;
}

/**
 * `source|parent|pv|name|options`: all that finding the snapshot takes. Two names that end in a UUID would
 * leave little of CSI's 128 bytes for the source, so each UUID is written as `~` and 22 characters.
 */
export function formatSnapshotId({ source, options, place }: NamedSnapshot): string {
  const names = [place.pvName, place.name].map((name) =>
    name.replace(
      /[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/,
      (uuid) => `~${Buffer.from(uuid.replaceAll('-', ''), 'hex').toString('base64url')}`,
    ),
  );
  return [formatSource(source), place.parent, ...names, formatReach(options)].join('|');
}

/** Undefined for an id that loopnas did not make. */
export function parseSnapshotId(id: string): NamedSnapshot | undefined {
  const [source = '', parent = '', shortPvName = '', shortName = '', options] = id.split('|');
  const [pvName, name] = [withUuid(shortPvName), withUuid(shortName)];
  if (options === undefined || !canHaveSnapshots(pvName) || !isSnapshotName(name)) return undefined;
  return ifValid(() => ({
    source: parseSource(source),
    options: parseMountOptions([options], 'image'),
    place: { parent: parseFolder('the folder', parent), pvName, name },
  }));
}

export function requireSnapshotId(id: string): NamedSnapshot {
  const snapshot = parseSnapshotId(id);
  if (snapshot) return snapshot;
  throw new Problem(
    'missing',
    `there is no snapshot with the handle ${quote(id)}: \`loopnas snapshot ls -o json\` shows each one's`,
  );
}

function withUuid(name: string): string {
  return name.replace(/~([\w-]{22})$/, (_, text: string) =>
    Buffer.from(text, 'base64url')
      .toString('hex')
      .replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-'),
  );
}
