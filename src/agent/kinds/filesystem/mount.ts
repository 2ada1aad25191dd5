import { rmdir } from 'node:fs/promises';
import { codeOf, hasCode, Problem, unless } from '../../../base/errors.ts';
import type { Progress } from '../../../base/time.ts';
import { withUndo } from '../../../base/undo.ts';
import { growFilesystem, mountFilesystem, withItsOwnQuotas } from '../../../linux/filesystem.ts';
import { RejectedParameter, type DetachedMount, type MountParameter } from '../../../linux/mount.ts';
import { checkFilesystemOptions, type MountOptions, wantsProjects } from '../../../share/options.ts';
import { formatSource } from '../../../share/source.ts';
import { damage, preen, type DamagedVolume } from '../../../volume/kinds/filesystem/check.ts';
import { deviceOf } from '../../devices/attachments.ts';
import { withWriteZeroes } from '../../devices/layers/snapshot.ts';
import type { Attached, ImageToAttach } from '../image/behaviour.ts';

/** A reader met a journal that only a writer can replay. */
export class NeedsWriter extends Problem {
  constructor(volume: string) {
    super(
      'busy',
      `${volume} was not released cleanly, and must be mounted for writing once before it can be read`,
    );
  }
}

/** Recovers the filesystem if its last holder did not unmount it, and mounts it detached, with no path yet. */
export async function openFilesystem(
  { mounted, subDir, record }: ImageToAttach,
  { node, attachment, superblock, wasTakenOver }: Attached,
  options: MountOptions,
  progress: Progress,
): Promise<DetachedMount> {
  if (!superblock) throw new Error('a block volume has no filesystem to open');
  const { share } = mounted;
  const volume = { label: share.describe(subDir), fsckArguments: [formatSource(share.source), subDir] };
  const isReader = attachment.mode === 'read';
  checkFilesystemOptions(options, superblock.driver);

  if (!isReader && wantsProjects(options) && !superblock.hasProjects)
    throw new Problem(
      'unsupported',
      `${volume.label} was made without project quotas: use a class without the mount option prjquota`,
    );
  if (isReader && superblock.needsCheck) throw new NeedsWriter(volume.label);
  if (!isReader && superblock.driver === 'ext4' && (superblock.needsCheck || wasTakenOver)) {
    progress.report('checking the filesystem');
    await preen(deviceOf(attachment), volume);
  }

  progress.report('mounting the filesystem');
  const parameters: MountParameter[] = isReader
    ? [['ro', true], ...withItsOwnQuotas(superblock, options.filesystem)]
    : options.filesystem;
  return withUndo(async (onFailure) => {
    const mount = await share
      .run(() =>
        mountFilesystem(deviceOf(attachment), superblock.driver, parameters, {
          isEncrypted: Boolean(attachment.crypt),
        }),
      )
      .catch((error: unknown) => {
        throw isReader && hasCode(error, 'EROFS')
          ? new NeedsWriter(volume.label)
          : explain(error, volume, superblock.driver);
      });
    onFailure(() => mount[Symbol.asyncDispose]());
    if (isReader) return mount;
    // e2fsck makes lost+found again, and databases refuse a folder that has it. It stays if it holds recovered files.
    await share.run(() =>
      unless(['ENOENT', 'ENOTEMPTY', 'ENOTDIR', 'EPERM'], rmdir(`${mount.path}/lost+found`)),
    );
    if (
      record &&
      (record.clonedFrom ?? record.rolledBackTo ?? record.formerPvNames) &&
      superblock.sizeBytes < record.sizeBytes
    ) {
      progress.report('growing the filesystem to its size');
      await withWriteZeroes(node, attachment, () =>
        share.run(() => growFilesystem(mount.path, superblock, record.sizeBytes)),
      );
    }
    return mount;
  });
}

function explain(error: unknown, volume: DamagedVolume, driver: string): unknown {
  if (error instanceof RejectedParameter) return new Problem('invalid', `${error.message}: remove it`);
  if (hasCode(error, 'EUCLEAN', 'EBADMSG'))
    return damage(volume, `the kernel refuses it with ${codeOf(error)}`);
  if (hasCode(error, 'ENODEV'))
    return new Problem(
      'unsupported',
      `this host's kernel has no ${driver} module: run \`modprobe ${driver}\` on it`,
    );
  if (hasCode(error, 'EINVAL', 'EPERM', 'EACCES', 'EROFS')) {
    return new Problem(
      'unsupported',
      `the kernel refuses to mount ${volume.label}: a mount option or a feature of the image does not suit it, or the image is cut short. \`dmesg\` on the node says which`,
    );
  }
  return error;
}
