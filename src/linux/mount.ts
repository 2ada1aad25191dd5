import { closeSync, readFileSync } from 'node:fs';
import { codeOf, messageOf, succeeds } from '../base/errors.ts';
import { AT_FDCWD, call, callNow, closeDescriptor } from './libc.ts';

/** A filesystem option, with `true` for one that takes no value. */
export type MountParameter = readonly [name: string, value: string | true];

/** A setting of one mount. A `MountParameter` instead applies to all mounts of the filesystem. */
const attributeBits = {
  ro: 0x1,
  nosuid: 0x2,
  nodev: 0x4,
  noexec: 0x8,
  noatime: 0x10,
  strictatime: 0x20,
  nodiratime: 0x80,
  nosymfollow: 0x200000,
};
export type MountAttribute = keyof typeof attributeBits;

const ATIME_MASK = 0x70;
const CLOEXEC = 1;
const FSCONFIG = { flag: 0, string: 1, create: 6, reconfigure: 7 };
const OPEN_TREE_CLONE_CLOEXEC = 0x80001;
const AT_EMPTY_PATH = 0x1000;
const MOVE_MOUNT_F_EMPTY_PATH = 4;
const MNT_DETACH = 2;
const UMOUNT_NOFOLLOW = 8;

/** The kernel refused one option. Names it, but not its value. */
export class RejectedParameter extends Error {
  readonly parameter: string;

  constructor(parameter: string, cause: unknown) {
    super(
      `this kernel does not accept the mount option ${parameter} (${codeOf(cause) ?? messageOf(cause)})`,
      { cause },
    );
    this.parameter = parameter;
  }
}

/**
 * A mount that has no place in the file tree yet. It can be prepared through `path` and then appear
 * whole, and the kernel removes it if the process dies first.
 */
export class DetachedMount implements AsyncDisposable {
  readonly #fd: number;

  private constructor(fd: number) {
    this.#fd = fd;
  }

  /** Parameters go to the kernel one by one, so a value may hold commas, and none reaches an argv. */
  static async create(fsType: string, parameters: MountParameter[]): Promise<DetachedMount> {
    const context = await call('fsopen', fsType, CLOEXEC);
    try {
      for (const parameter of parameters) configure(context, parameter);
      await call('fsconfig', context, FSCONFIG.create);
      return new DetachedMount(
        callNow('fsmount', context, CLOEXEC, attributeBits.nodev | attributeBits.nosymfollow),
      );
    } finally {
      closeSync(context);
    }
  }

  /** A bind mount of `path`. */
  static async clone(path: string): Promise<DetachedMount> {
    return new DetachedMount(await call('open_tree', AT_FDCWD, path, OPEN_TREE_CLONE_CLOEXEC));
  }

  /** A new mount follows no symlink until `setAttributes`, so a path below this one stays inside it. */
  get path(): string {
    return `/proc/self/fd/${this.#fd}/.`;
  }

  /** Must come before `attach`: a later change would not propagate to the host. */
  setAttributes(attributes: MountAttribute[]): void {
    const request = Buffer.alloc(32);
    const set = attributes.reduce((bits, name) => bits | attributeBits[name], 0);
    const clear = Object.values(attributeBits).reduce((bits, bit) => bits | bit, ATIME_MASK);
    request.writeUInt32LE(set, 0);
    request.writeUInt32LE(clear, 8);
    callNow('mount_setattr', this.#fd, '', AT_EMPTY_PATH, request, request.length);
  }

  attach(target: string): void {
    callNow('move_mount', this.#fd, '', AT_FDCWD, target, MOVE_MOUNT_F_EMPTY_PATH);
  }

  /** Unmounts, unless the mount was attached. */
  [Symbol.asyncDispose](): Promise<void> {
    return closeDescriptor(this.#fd);
  }
}

/** Remounts the filesystem at `path` with these parameters. */
export async function reconfigure(path: string, parameters: MountParameter[]): Promise<void> {
  const context = await call('fspick', AT_FDCWD, path, CLOEXEC);
  try {
    for (const parameter of parameters) configure(context, parameter);
    await call('fsconfig', context, FSCONFIG.reconfigure);
  } finally {
    closeSync(context);
  }
}

/** Loads the filesystem's module if it must. */
export function hasFilesystem(fsType: string): Promise<boolean> {
  return succeeds(['ENODEV'], call('fsopen', fsType, CLOEXEC).then(closeSync));
}

/** Fails with EBUSY while the mount is in use, unless `lazy`. */
export async function unmount(path: string, { lazy = false } = {}): Promise<void> {
  await call('umount2', path, UMOUNT_NOFOLLOW | (lazy ? MNT_DETACH : 0));
}

function configure(context: number, [name, value]: MountParameter): void {
  // As mount(8) does, so that one class serves nodes with and without SELinux.
  if (name.endsWith('context') && !readFileSync('/proc/filesystems', 'utf8').includes('selinuxfs')) return;
  try {
    if (value === true) callNow('fsconfig', context, FSCONFIG.flag, name);
    else callNow('fsconfig', context, FSCONFIG.string, name, value);
  } catch (error) {
    throw new RejectedParameter(name, error);
  }
}
