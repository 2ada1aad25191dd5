import { chown, copyFile, mkdir, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { execa } from 'execa';
import { withCurrentSamba } from '../artefacts/current-samba.ts';
import { formatDisk, powerOffDisk, powerOnDisk, type Disk } from '../disks/disk.ts';
import type { DiskModel } from '../disks/models.ts';
import { killDaemon, logPath, signalDaemon, startDaemon } from '../host/daemon.ts';
import { listIfPresent, putFile } from '../host/files.ts';
import { checkoutDir, runPath } from '../host/paths.ts';
import { hostAddresses, sambaHostNumber, type HostAddresses } from '../network/addresses.ts';
import { addAddresses } from '../network/links.ts';
import { inLab } from '../network/namespace.ts';
import { accountsEnv, createAccounts, ownerId, setUser } from './accounts.ts';
import { renderConfig, secondShareName, shareName, stateFolders, type Settings } from './config.ts';

export interface ServerOptions {
  name: string;
  port?: number;
  /** smb.conf settings, which win over those in samba/smb.conf. */
  global?: Settings;
  share?: Settings;
  /** Puts the shares on a filesystem of this size, less its own overhead, so that they can fill up. */
  sizeMiB?: number;
  /** Makes that an ext4 with a journal, on a drive of this model, whose power can be cut. */
  disk?: DiskModel;
  /** Makes that filesystem btrfs, which the host's kernel must have. */
  btrfs?: boolean;
  /** Has that btrfs compress all that it stores. */
  compresses?: boolean;
  /** Puts the shares on a mergerfs with these options, over the two `branchDirs`. */
  pool?: string;
  /** Runs the Samba of Debian's newest release, and not this machine's. */
  isCurrent?: boolean;
}

export interface SambaServer extends HostAddresses {
  port: number;
  /** `//address/share`, without the port. */
  source: string;
  shareDir: string;
  /** Where a pool keeps the share's files. */
  branchDirs: string[];
  secondSource: string;
  secondShareDir: string;
  /** For `smbstatus --configfile` and the like. */
  configFile: string;
  logFile: string;
  start: () => Promise<void>;
  /** Sends SIGKILL to all of the server's processes. */
  stop: () => Promise<void>;
  /** Stops a server that has a `disk`, and loses all that was not flushed to that. */
  cutPower: () => Promise<void>;
  /** Makes it answer nothing until `thaw` or `stop`. */
  freeze: () => Promise<void>;
  thaw: () => Promise<void>;
  /** Ends its connections, or those from one address, with a TCP reset. */
  reset: (client?: string) => Promise<void>;
  /** Adds a user who may read and write all files, or sets the password. */
  setUser: (name: string, password: string) => Promise<void>;
  remove: () => Promise<void>;
}

export const mainServerName = 'main';
const DISK_MIB = 32 * 1024;

/** The server behind the StorageClass `loopnas`. */
export const samba = describeServer({ name: mainServerName }, sambaHostNumber);

/** Lays out a server's state, which must not exist yet. It does not start the server. */
export async function createServer(options: ServerOptions, hostNumber: number): Promise<SambaServer> {
  const server = describeServer(options, hostNumber);
  const folder = serverFolder(options.name);
  for (const name of [...stateFolders, 'shares'])
    await mkdir(`${folder}/${name}`, { recursive: true, mode: 0o755 });
  if (options.disk) {
    await formatDisk(diskOf(options.name), options.sizeMiB ?? DISK_MIB);
    await powerOnDisk(diskOf(options.name), options.disk);
  } else if (options.sizeMiB !== undefined) await mountSmallFilesystem(folder, options.sizeMiB, options);
  if (options.pool !== undefined) await mountPool(folder, server.branchDirs, options.pool);
  for (const shareDir of [server.shareDir, server.secondShareDir]) await makeShareDir(shareDir);
  if (options.disk) await execa('sync', ['--file-system', server.shareDir]);

  const { global = {}, share = {} } = options;
  const addresses = [`${server.address}/24`, `${server.addressV6}/64`];
  await addAddresses(server);
  await copyShippedConfig(options.name);
  await putFile(server.configFile, renderConfig({ folder, addresses, port: server.port, global, share }));
  await createAccounts(folder);
  return server;
}

/** A copy, because the lab may outlive the checkout that started it. */
export async function copyShippedConfig(name: string): Promise<void> {
  await copyFile(`${checkoutDir}/samba/smb.conf`, `${serverFolder(name)}/shipped.conf`);
}

export async function removeServer(name: string): Promise<void> {
  await powerOffDisk(diskOf(name));
  await killDaemon(daemonName(name));
  // It fails for the many servers that have no filesystem of their own.
  await execa('umount', ['--lazy', `${serverFolder(name)}/shares`], { reject: false });
  await rm(serverFolder(name), { recursive: true, force: true });
}

export function listServers(): Promise<string[]> {
  return listIfPresent(runPath('samba'));
}

export function serverFolder(name: string): string {
  return runPath('samba', name);
}

function describeServer(
  { name, port = 445, isCurrent, disk }: ServerOptions,
  hostNumber: number,
): SambaServer {
  const folder = serverFolder(name);
  const configFile = `${folder}/smb.conf`;
  const { address, addressV6 } = hostAddresses(hostNumber);
  const smbd = ['smbd', '--foreground', '--no-process-group', '--debug-stdout', `--configfile=${configFile}`];
  return {
    address,
    addressV6,
    port,
    source: `//${address}/${shareName}`,
    shareDir: `${folder}/shares/${shareName}`,
    branchDirs: ['disk1', 'disk2'].map((disk) => `${folder}/${disk}/${shareName}`),
    secondSource: `//${address}/${secondShareName}`,
    secondShareDir: `${folder}/shares/${secondShareName}`,
    configFile,
    logFile: logPath(daemonName(name)),
    async start() {
      if (disk) await powerOnDisk(diskOf(name), disk);
      await startDaemon({
        name: daemonName(name),
        argv: isCurrent ? await withCurrentSamba(smbd) : smbd,
        env: { ...accountsEnv(folder), KRB5RCACHEDIR: folder },
        probe: () => inLab(['socat', '-u', '/dev/null', `TCP:${address}:${port}`]),
      });
    },
    stop: () => killDaemon(daemonName(name)),
    async cutPower() {
      if (!disk) throw new Error(`The server ${name} has no disk of its own, so its power cannot be cut.`);
      // It must not live to tell of its disk's errors.
      await signalDaemon(daemonName(name), 'SIGSTOP');
      await powerOffDisk(diskOf(name));
      await killDaemon(daemonName(name));
    },
    freeze: () => signalDaemon(daemonName(name), 'SIGSTOP'),
    thaw: () => signalDaemon(daemonName(name), 'SIGCONT'),
    reset: async (client) => {
      await inLab([
        'ss',
        '--kill',
        '--tcp',
        'state',
        'established',
        'src',
        address,
        ...(client ? ['dst', client] : []),
      ]);
    },
    setUser: (user, password) => setUser(folder, user, password),
    remove: () => removeServer(name),
  };
}

function diskOf(name: string): Disk {
  return { name, folder: serverFolder(name), mountPoint: `${serverFolder(name)}/shares` };
}

function daemonName(name: string): string {
  return `samba-${name}`;
}

/** ext4 and not tmpfs, which on older kernels lacks the xattrs where Samba marks a file as sparse. */
async function mountSmallFilesystem(
  folder: string,
  sizeMiB: number,
  { btrfs, compresses }: ServerOptions,
): Promise<void> {
  const image = `${folder}/shares.img`;
  await execa('truncate', ['-s', `${sizeMiB}M`, image]);
  await (btrfs
    ? execa('mkfs.btrfs', ['-q', image])
    : execa('mkfs.ext4', ['-q', '-m0', '-b4096', '-O', '^has_journal', image]));
  await execa('mount', [
    '-o',
    ['loop', ...(btrfs ? ['commit=2'] : []), ...(compresses ? ['compress-force=zstd'] : [])].join(),
    image,
    `${folder}/shares`,
  ]);
}

async function mountPool(folder: string, branchDirs: string[], options: string): Promise<void> {
  for (const branchDir of branchDirs) await makeShareDir(branchDir);
  const settings = `allow_other,minfreespace=1M,${options}`;
  await execa('mergerfs', ['-o', settings, branchDirs.map(dirname).join(':'), `${folder}/shares`]);
}

async function makeShareDir(path: string): Promise<void> {
  await mkdir(path, { recursive: true });
  await chown(path, ownerId, ownerId);
}
