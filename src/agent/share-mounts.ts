import { randomBytes } from 'node:crypto';
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmdirSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { isIPv6, SocketAddress } from 'node:net';
import { join } from 'node:path';
import { shutDownShare } from '../linux/file.ts';
import { unmount } from '../linux/mount.ts';
import { mountAt, optionOf, readMountTable, type MountEntry } from '../linux/mount-table.ts';
import type { MountChange, MountedServer, MountLogin, MountStore, ShareMount } from '../share/mount-store.ts';

const NOTES = ['port', 'login', 'connection', 'password-changed', 'shut-down'] as const;

/** Share mounts on the host, where they outlive the agent. */
export class HostMounts implements MountStore {
  readonly salt: Buffer;
  readonly #folder: string;
  readonly #notesFolder: string;

  constructor(runDir: string) {
    this.#folder = join(runDir, 'shares');
    this.#notesFolder = join(runDir, 'share-notes');
    for (const folder of [this.#folder, this.#notesFolder])
      mkdirSync(folder, { recursive: true, mode: 0o700 });
    const saltPath = join(runDir, 'salt');
    if (!existsSync(saltPath)) {
      writeFileSync(`${saltPath}.new`, randomBytes(32), { mode: 0o600 });
      renameSync(`${saltPath}.new`, saltPath);
    }
    this.salt = readFileSync(saltPath);
  }

  async keep(key: string, mount: ShareMount, loginId: string): Promise<string> {
    await using detached = mount;
    const path = this.pathOf(key);
    mkdirSync(path, { recursive: true });
    writeFileSync(this.#notePath(key, 'port'), String(mount.server.port));
    this.noteLogin(key, loginId);
    writeFileSync(this.#notePath(key, 'connection'), mount.connectionId ?? '');
    detached.attach(path);
    return path;
  }

  find(key: string): string | undefined {
    return mountAt(readMountTable(), this.pathOf(key))?.path;
  }

  async drop(key: string): Promise<void> {
    const path = this.pathOf(key);
    if (this.find(key)) await unmount(path, { lazy: true });
    for (const note of NOTES) rmSync(this.#notePath(key, note), { force: true });
    // Never recursive: were the share still there, that would delete its volumes.
    if (this.keys().includes(key)) rmdirSync(path);
  }

  pathOf(key: string): string {
    return join(this.#folder, key);
  }

  keys(): string[] {
    return readdirSync(this.#folder);
  }

  /** The mounts by which pods have folders of this one as their directory volumes. */
  bindsOf(key: string, table = readMountTable()): MountEntry[] {
    const own = mountAt(table, this.pathOf(key));
    return table.filter((entry) => entry.device === own?.device && !entry.path.endsWith(`/${key}`));
  }

  /** The key of the share mount that a directory volume's mount is a part of. */
  keyBehind({ device }: MountEntry, table: MountEntry[]): string | undefined {
    return this.keys().find((key) => mountAt(table, this.pathOf(key))?.device === device);
  }

  servers(): MountedServer[] {
    const keys = this.keys();
    const table = keys.length > 0 ? readMountTable() : [];
    return keys.flatMap((key) => {
      const mount = mountAt(table, this.pathOf(key));
      const address = mount && optionOf(mount, 'addr');
      if (!address) return [];
      const port = this.#portOf(key);
      return [{ host: mount.source.split('/')[2] ?? '', address: shortForm(address), port }];
    });
  }

  logins(): MountLogin[] {
    return this.keys().map((key) => ({
      key,
      connectionId: this.#readNote(key, 'connection'),
      port: this.#portOf(key),
      loginId: this.#readNote(key, 'login') ?? key,
      mayFailWrites: this.has(key, 'shut-down'),
    }));
  }

  noteLogin(key: string, loginId: string): void {
    writeFileSync(this.#notePath(key, 'login'), loginId);
  }

  /** Records a change to a mount for later agents. Call it before making the change, in case this one is killed. */
  note(key: string, change: MountChange): void {
    writeFileSync(this.#notePath(key, change), '');
  }

  has(key: string, change: MountChange): boolean {
    return existsSync(this.#notePath(key, change));
  }

  /** Fails the writes that wait on a refused login, and all later ones. */
  async shutDown(key: string): Promise<void> {
    const path = this.find(key);
    if (!path) return;
    this.note(key, 'shut-down');
    await shutDownShare(path);
  }

  #portOf(key: string): number {
    return Number(this.#readNote(key, 'port') ?? 445);
  }

  /** A note is a file that keeps a fact about a mount which the mount table does not show. */
  #notePath(key: string, note: (typeof NOTES)[number]): string {
    return join(this.#notesFolder, `${key}.${note}`);
  }

  #readNote(key: string, note: (typeof NOTES)[number]): string | undefined {
    const path = this.#notePath(key, note);
    return existsSync(path) ? readFileSync(path, 'utf8') : undefined;
  }
}

/** The kernel writes an IPv6 address in full, and DNS does not. */
function shortForm(address: string): string {
  return isIPv6(address) ? new SocketAddress({ address, family: 'ipv6' }).address : address;
}
