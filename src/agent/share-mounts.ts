import { randomBytes } from 'node:crypto';
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmdirSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { unmount, type DetachedMount } from '../linux/mount.ts';
import { mountAt, readMountTable } from '../linux/mount-table.ts';
import type { MountStore } from '../share/mount-store.ts';

/** Share mounts on the host, where they outlive the agent. */
export class HostMounts implements MountStore {
  readonly salt: Buffer;
  readonly #folder: string;

  constructor(runDir: string) {
    this.#folder = join(runDir, 'shares');
    mkdirSync(this.#folder, { recursive: true, mode: 0o700 });
    const saltPath = join(runDir, 'salt');
    if (!existsSync(saltPath)) {
      writeFileSync(`${saltPath}.new`, randomBytes(32), { mode: 0o600 });
      renameSync(`${saltPath}.new`, saltPath);
    }
    this.salt = readFileSync(saltPath);
  }

  async keep(key: string, mount: DetachedMount): Promise<string> {
    await using detached = mount;
    const path = this.pathOf(key);
    mkdirSync(path, { recursive: true });
    detached.attach(path);
    return path;
  }

  find(key: string): string | undefined {
    return mountAt(readMountTable(), this.pathOf(key))?.path;
  }

  async drop(key: string): Promise<void> {
    const path = this.pathOf(key);
    if (this.find(key)) await unmount(path, { lazy: true });
    // Never recursive: were the share still there, that would delete its volumes.
    if (this.keys().includes(key)) rmdirSync(path);
  }

  pathOf(key: string): string {
    return join(this.#folder, key);
  }

  keys(): string[] {
    return readdirSync(this.#folder);
  }

  /** Whether a pod has a folder of this mount as its directory volume. */
  isBound(key: string): boolean {
    const table = readMountTable();
    const own = mountAt(table, this.pathOf(key));
    return (
      own !== undefined &&
      table.some((entry) => entry.device === own.device && !entry.path.endsWith(`/${key}`))
    );
  }
}
