// A DFS referral tells a client that a path lies on other servers. The kernel lists those that it has been given,
// also where it could not follow them.
import { readFile } from 'node:fs/promises';
import { unless } from '../base/errors.ts';
import { call } from './libc.ts';
import type { MountParameter } from './mount.ts';

const DFS_CACHE = '/proc/fs/cifs/dfscache';
const READ_ONLY = 1;
/** It lies in no mount namespace, so nothing can be mounted on it. A file would not do, since a source may be one too. */
const NO_MOUNT_POINT = '/proc/self/ns/mnt';

/** The paths are as in `server/share/folder`. */
export interface Referral {
  path: string;
  targets: string[];
}

export async function listReferrals(): Promise<Referral[]> {
  return parseDfsCache((await unless(['ENOENT'], readFile(DFS_CACHE, 'utf8'))) ?? '');
}

/** Leaves out those that have expired. */
export function parseDfsCache(text: string): Referral[] {
  const plain = (path: string): string => path.split(/[\\/]/).filter(Boolean).join('/');
  const entries = text.matchAll(/^cache entry: path=(.*),type=.*,expired=no\n((?: {2}.*\n)*)/gm);
  return [...entries].map(([, path = '', lines = '']) => ({
    path: plain(path),
    targets: lines
      .split('\n')
      .filter(Boolean)
      .map((line) => plain(line.slice(2).replace(/ \(target hint\)$/, ''))),
  }));
}

/**
 * Has the kernel ask for the referrals of a source, by a mount that fails at its last step.
 * Linux 6.1 asks only if it gets its options as one text, in which a comma is doubled.
 */
export async function fetchReferrals(unc: string, parameters: MountParameter[]): Promise<void> {
  const options = parameters.map(([name, value]) =>
    value === true ? name : `${name}=${value.replaceAll(',', ',,')}`,
  );
  await call('mount', unc, NO_MOUNT_POINT, 'cifs', READ_ONLY, options.join()).catch(() => undefined);
}
