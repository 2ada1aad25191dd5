import type { Dirent } from 'node:fs';
import { Problem } from '../../base/errors.ts';
import { PROBE_PREFIX } from '../../share/locking.ts';

export const RECORD_NAME = 'volume.json';
export const SNAPSHOT_IMAGE = 'disk.img';

export type LockMode = 'read' | 'write';

/** A file that says: this holder may have the image of this generation open. */
export interface Marker {
  generation: number;
  mode: LockMode;
  /** Random, and never used again. */
  holderId: string;
  /** A node's name, for messages. */
  holderName: string;
}

/** What a listing of a volume's folder says. */
export interface Survey {
  generations: number[];
  markers: Marker[];
}

const IMAGE = /^disk-(0|[1-9]\d{0,14})\.img$/;
const MARKER = /^hold-(0|[1-9]\d{0,14})-(read|write)-([0-9a-f]+)-([\w.-]+)\.lock$/;

export function hasRecord(entries: Dirent[]): boolean {
  return entries.some((entry) => entry.name === RECORD_NAME && entry.isFile());
}

export function imageName(generation: number): string {
  return `disk-${generation}.img`;
}

export function markerName({ generation, mode, holderId, holderName }: Marker): string {
  return `hold-${generation}-${mode}-${holderId}-${holderName.replace(/[^\w.-]/g, '_').slice(0, 100)}.lock`;
}

export function survey(names: string[]): Survey {
  const generations = names.flatMap((name) => IMAGE.exec(name)?.[1] ?? []).map(Number);
  const markers = names.flatMap((name): Marker[] => {
    const [, generation, mode, holderId, holderName] = MARKER.exec(name) ?? [];
    return holderId && holderName
      ? [{ generation: Number(generation), mode: mode as LockMode, holderId, holderName }]
      : [];
  });
  return { generations, markers };
}

/** The generation of the folder's one image. */
export function currentGeneration({ generations }: Survey, folder: string): number {
  const [generation] = generations;
  if (generation === undefined) throw new Problem('missing', `${folder} holds no disk-<n>.img`);
  if (generations.length > 1) {
    throw new Problem(
      'damaged',
      `${folder} holds several images (${generations.map(imageName).join(', ')}), perhaps from a restored backup: move all but the right one out of it. The highest number is the newest`,
    );
  }
  return generation;
}

/** Whether this is a marker or a probe: a file that holds nobody's data. */
export function isScratch(name: string): boolean {
  return MARKER.test(name) || name.startsWith(PROBE_PREFIX);
}
