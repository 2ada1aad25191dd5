import { Problem } from '../../../base/errors.ts';
import type { Progress } from '../../../base/time.ts';
import { probeCifsClient, wholeWriteBytes } from '../../../linux/cifs-client.ts';
import { mountFilesystem } from '../../../linux/filesystem.ts';
import { devicePath, type Device } from '../../../linux/loop.ts';
import { withRequestLimit } from '../../../linux/request-queue.ts';
import { attempt, NO_LIMIT, type Limits } from '../../../linux/run.ts';
import { splitPath } from '../../../share/path.ts';
import type { MountedShare } from '../../../share/store.ts';
import { imageIn, isLuks, unlock } from '../../encryption/header.ts';
import type { PassphraseReader } from '../../encryption/passphrases.ts';
import { findFilesystem, withPlaintext } from '../../encryption/plaintext.ts';
import { lockBareImage, withImage, type Requester, type LockedImage } from '../../fencing/lock.ts';
import { survey } from '../../format/layout.ts';
import { passphraseSecretOf, recordPath, requireRecord, type VolumeRecord } from '../../format/record.ts';
import { kindOf } from '../kind.ts';

export interface FsckResult {
  state: 'clean' | 'repaired' | 'damaged';
  /** What the tool said, unless it had the terminal. */
  output: string;
}

export interface FsckJob {
  repair: boolean;
  /** Gives the tool the terminal, where it shows its progress. */
  live: boolean;
  readPassphrases: PassphraseReader;
  requester: Requester;
  progress: Progress;
}

/** Checks or repairs a volume's folder or a bare image, under its lock. */
export async function fsck(mounted: MountedShare, path: string, job: FsckJob): Promise<FsckResult> {
  if ((await mounted.share.stat(path))?.isFile()) {
    const { parent, name } = splitPath(path);
    // A volume's own image is locked by way of its folder. Any other file there is a bare image.
    const isNamedAsImage = survey([name.toLowerCase()]).generations.length > 0;
    if (parent && isNamedAsImage && (await mounted.share.stat(recordPath(parent)))?.isFile())
      return fsck(mounted, parent, job);
    const image = await lockBareImage(mounted, path, 'write');
    await using _file = image.file;
    return await examine(image, undefined, job);
  }
  const record = await requireRecord(mounted.share, path);
  if (kindOf(record) === 'block')
    throw new Problem(
      'invalid',
      `${mounted.share.describe(path)} is a raw block volume, whose content only its user knows`,
    );
  return withImage(mounted, path, { ...job, mode: 'write' }, (image) => examine(image, record, job));
}

async function examine(
  { file, path }: LockedImage,
  record: VolumeRecord | undefined,
  job: FsckJob,
): Promise<FsckResult> {
  // An image counts as encrypted if its record or its header says so, since a repair would destroy ciphertext.
  const key =
    record?.encryption || (await isLuks(file))
      ? await unlock(
          await imageIn(file, file.share.describe(path)),
          await job.readPassphrases(record && passphraseSecretOf(record)),
        )
      : undefined;
  // With no superblock to go by, the tools look for a spare one.
  const superblock = await findFilesystem(file, key);
  const isXfs = (superblock?.driver ?? record?.fsType) === 'xfs';
  // This process's mounts are in no table, so their options are not known.
  const limitBytes = job.repair ? wholeWriteBytes(await probeCifsClient(), undefined) : undefined;
  return withPlaintext(file, { key, readOnly: !job.repair }, (device, loop) =>
    withRequestLimit(loop, limitBytes, () => (isXfs ? examineXfs : examineExt)(device, job)),
  );
}

/** A check only reads, so its caller may stop it. Nothing stops a repair halfway. */
function limitsOf({ repair, progress }: FsckJob): Limits {
  return { limitMs: NO_LIMIT, signal: repair ? undefined : progress.signal };
}

async function examineExt(device: Device, job: FsckJob): Promise<FsckResult> {
  const { repair, live } = job;
  const args = [repair ? '-fy' : '-fn', ...(live && process.stderr.isTTY ? ['-C0'] : []), devicePath(device)];
  const { exitCode, output } = await attempt('e2fsck', args, { ...limitsOf(job), interactive: live });
  if (exitCode === 0) return { state: 'clean', output };
  return { state: repair && exitCode < 4 ? 'repaired' : 'damaged', output };
}

async function examineXfs(device: Device, job: FsckJob): Promise<FsckResult> {
  const { repair, live } = job;
  // Without -f it looks at every mount on the node, and waits at one whose server is dead.
  const run = (...flags: string[]): ReturnType<typeof attempt> =>
    attempt('xfs_repair', ['-f', ...flags, devicePath(device)], { ...limitsOf(job), interactive: live });
  // Only a mount replays the log. If that fails, xfs_repair says so, and discarding the log is left to a person.
  if (repair)
    await mountFilesystem(device, 'xfs', []).then(
      (mount) => mount[Symbol.asyncDispose](),
      () => undefined,
    );
  const check = await run('-n');
  if (check.exitCode === 0 || !repair)
    return { state: check.exitCode === 0 ? 'clean' : 'damaged', output: check.output };
  const { exitCode, output } = await run();
  return { state: exitCode === 0 ? 'repaired' : 'damaged', output };
}
