// A server's disk: ext4 on a loop device on a modelled drive.
import { existsSync, readFileSync, statSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { execa } from 'execa';
import { isRunning, killDaemon, startDaemon } from '../host/daemon.ts';
import { checkoutDir } from '../host/paths.ts';
import type { DiskModel } from './models.ts';

export interface Disk {
  name: string;
  /** Has the drive's files. */
  folder: string;
  mountPoint: string;
}

const daemonOf = ({ name }: Disk): string => `drive-${name}`;
const platterOf = ({ folder }: Disk): string => `${folder}/platter`;
const fileOf = ({ folder }: Disk): string => `${folder}/drive`;

export async function formatDisk(disk: Disk, sizeMiB: number): Promise<void> {
  await execa('truncate', ['-s', `${sizeMiB}M`, platterOf(disk)]);
  await execa('mkfs.ext4', ['-q', '-m0', '-b4096', '-E', 'assume_storage_prezeroed=1', platterOf(disk)]);
  await writeFile(fileOf(disk), '');
}

/** Does nothing if it runs. After a power cut, the mount replays the journal. */
export async function powerOnDisk(disk: Disk, model: DiskModel): Promise<void> {
  if (await isRunning(daemonOf(disk))) return;
  const program = [`${checkoutDir}/node_modules/.bin/tsx`, `${import.meta.dirname}/drive.ts`];
  await startDaemon({
    name: daemonOf(disk),
    argv: [...program, model, platterOf(disk), fileOf(disk)],
    probe: () => execa('test', ['-s', fileOf(disk)]),
  });
  const { stdout: device } = await execa('losetup', ['--find', '--show', '--direct-io=on', fileOf(disk)]);
  // The device stays until it is unmounted. With no commits by the clock, a cut loses just what nobody synced.
  await execa('mount', ['-o', 'commit=600', device, disk.mountPoint]).finally(() =>
    execa('losetup', ['--detach', device]),
  );
}

/** Loses all that the drive has not been told to flush, and all that its filesystem has not sent to it. */
export async function powerOffDisk(disk: Disk): Promise<void> {
  await killDaemon(daemonOf(disk));
  for (const path of existsSync(platterOf(disk)) ? [disk.mountPoint, fileOf(disk)] : [])
    await execa('umount', ['--lazy', '--no-canonicalize', path], { reject: false });
}

/** How often the device under `path` has been flushed. */
export function countFlushes(path: string): number {
  const { dev } = statSync(path);
  const number = `${(dev >> 8) & 0xfff}:${(dev & 0xff) | ((dev >> 12) & ~0xff)}`;
  return Number(readFileSync(`/sys/dev/block/${number}/stat`, 'utf8').trim().split(/\s+/)[15]);
}
