// Servers for restic repositories, on the lab's own address. One on SMB is just another Samba server.
import { copyFile, mkdir, readFile, rm } from 'node:fs/promises';
import { execa } from 'execa';
import { ensureRestic, ensureSeaweed } from '../artefacts/backup-tools.ts';
import { ensureNodeTree } from '../artefacts/node-tree.ts';
import { killDaemon, signalDaemon, startDaemon, type Daemon } from '../host/daemon.ts';
import { lines, listIfPresent, putFile, readIfPresent } from '../host/files.ts';
import { withLock } from '../host/lock.ts';
import { runPath } from '../host/paths.ts';
import { labAddress } from '../network/addresses.ts';
import { inLab, probeUrl } from '../network/namespace.ts';

export interface RepositoryServerOptions {
  kind: 's3' | 'rest' | 'sftp';
  /** Of a REST server. */
  isAppendOnly?: boolean;
  /** Gives it a disk of this size. */
  sizeMiB?: number;
}

export interface RepositoryServer {
  /** The keys of a Secret for it, but for the repository's password. */
  values: Record<string, string>;
  /** What stock restic on this machine needs besides. */
  resticOptions: string[];
  /** Where a REST or SFTP server keeps the repository. */
  dir: string;
  start: () => Promise<void>;
  stop: () => Promise<void>;
  freeze: () => Promise<void>;
  thaw: () => Promise<void>;
  remove: () => Promise<void>;
}

type Setup = Pick<Daemon, 'argv' | 'probe'> & Pick<RepositoryServer, 'values'> & { resticOptions?: string[] };

const PORTS = { first: 20_000, each: 10 };
const setups = { s3: setUpS3, rest: setUpRest, sftp: setUpSftp };

export async function startRepositoryServer(options: RepositoryServerOptions): Promise<RepositoryServer> {
  const port = await claimPorts();
  const [name, folder] = [`repository-${port}`, runPath('repositories', String(port))];
  await mkdir(`${folder}/data`, { recursive: true });
  if (options.sizeMiB)
    await execa('mount', ['-t', 'tmpfs', '-o', `size=${options.sizeMiB}M`, name, `${folder}/data`]);
  const { values, resticOptions = [], ...daemon } = await setups[options.kind](folder, port, options);
  const start = (): Promise<void> => startDaemon({ name, ...daemon });
  await start();
  return {
    ...{ values, resticOptions, start, dir: `${folder}/data/backups` },
    stop: () => killDaemon(name),
    freeze: () => signalDaemon(name, 'SIGSTOP'),
    thaw: () => signalDaemon(name, 'SIGCONT'),
    remove: () => removeOne(String(port)),
  };
}

export async function removeRepositoryServers(): Promise<void> {
  for (const port of await listIfPresent(runPath('repositories'))) await removeOne(port);
}

async function removeOne(port: string): Promise<void> {
  await killDaemon(`repository-${port}`);
  // It fails for those that have no disk of their own.
  await execa('umount', ['--lazy', runPath('repositories', port, 'data')], { reject: false });
  await rm(runPath('repositories', port), { recursive: true, force: true });
}

function claimPorts(): Promise<number> {
  return withLock('repository-ports', async () => {
    const port = Number((await readIfPresent(runPath('last-repository-port'))) ?? PORTS.first) + PORTS.each;
    await putFile(runPath('last-repository-port'), String(port));
    return port;
  });
}

async function setUpRest(
  folder: string,
  port: number,
  { isAppendOnly }: RepositoryServerOptions,
): Promise<Setup> {
  const flags = [
    `--path=${folder}/data`,
    `--listen=${labAddress}:${port}`,
    '--no-auth',
    ...(isAppendOnly ? ['--append-only'] : []),
  ];
  return {
    argv: [`${await ensureRestic()}/restic-rest-server`, ...flags],
    probe: () => probePort(port),
    values: { RESTIC_REPOSITORY: `rest:http://kim:in-the-url@${labAddress}:${port}/backups` },
  };
}

/** Its parts also take the ports 10,000 higher. */
async function setUpS3(folder: string, port: number): Promise<Setup> {
  const [accessKey, secretKey] = ['lab-access-key', 'lab-secret-key'];
  const identity = {
    name: 'lab',
    credentials: [{ accessKey, secretKey }],
    actions: ['Admin', 'Read', 'Write', 'List'],
  };
  await putFile(`${folder}/s3.json`, JSON.stringify({ identities: [identity] }));
  const settings = {
    ...{
      dir: `${folder}/data`,
      ip: labAddress,
      'master.telemetry': false,
      'master.raftHashicorp': true,
      'master.volumeSizeLimitMB': 1024,
    },
    ...{
      'volume.max': 64,
      'volume.minFreeSpace': '100MiB',
      s3: true,
      's3.config': `${folder}/s3.json`,
      's3.port': port,
      's3.port.iceberg': 0,
    },
    ...{ 'master.port': port + 1, 'volume.port': port + 2, 'filer.port': port + 3 },
    ...{ 'filer.localSocket': `${folder}/filer.sock`, 's3.localSocket': `${folder}/s3.sock` },
  };
  const weed = [
    `${await ensureSeaweed()}/weed`,
    '-logtostderr',
    'server',
    ...Object.entries(settings).map(([key, value]) => `-${key}=${value}`),
  ];
  return {
    // It keeps more sockets in /tmp, under names that another lab's server would have too.
    argv: ['unshare', '--mount', 'sh', '-c', 'mount -t tmpfs tmp /tmp && exec "$@"', 'sh', ...weed],
    probe: () => probeUrl(`http://${labAddress}:${port}/status`),
    values: {
      RESTIC_REPOSITORY: `s3:http://${labAddress}:${port}/backups/cluster`,
      AWS_ACCESS_KEY_ID: accessKey,
      AWS_SECRET_ACCESS_KEY: secretKey,
    },
  };
}

/** The nodes' own sshd, in their files, so that this machine needs none installed. */
async function setUpSftp(folder: string, port: number): Promise<Setup> {
  for (const key of ['host', 'client'])
    await execa('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-C', '', '-f', `${folder}/${key}`]);
  await copyFile(`${folder}/client.pub`, `${folder}/authorized`);
  const config = [
    `ListenAddress ${labAddress}:${port}`,
    'HostKey /mnt/host',
    'AuthorizedKeysFile /mnt/authorized',
    'StrictModes no',
  ];
  await putFile(
    `${folder}/config`,
    lines(
      ...config,
      'PasswordAuthentication no',
      'Subsystem sftp internal-sftp',
      'ForceCommand internal-sftp',
    ),
  );
  const knownHosts = `[${labAddress}]:${port} ${await readFile(`${folder}/host.pub`, 'utf8')}`;
  await putFile(`${folder}/known`, knownHosts);
  const script = `mount --rbind "$1" "$0/mnt"; mount --rbind /dev "$0/dev"; mount -t tmpfs run "$0/run"; mkdir -m 755 "$0/run/sshd"
    exec chroot "$0" /usr/sbin/sshd -D -e -f /mnt/config`;
  return {
    // Each connection gets a session of its own, which only the end of the namespace kills.
    argv: [
      'unshare',
      '--mount',
      '--pid',
      '--kill-child',
      'sh',
      '-ec',
      script,
      await ensureNodeTree(),
      folder,
    ],
    probe: () => probePort(port),
    values: {
      RESTIC_REPOSITORY: `sftp://root@${labAddress}:${port}//mnt/data/backups`,
      SSH_PRIVATE_KEY: await readFile(`${folder}/client`, 'utf8'),
      SSH_KNOWN_HOSTS: knownHosts,
    },
    resticOptions: ['-o', `sftp.args=-F none -i ${folder}/client -o UserKnownHostsFile=${folder}/known`],
  };
}

function probePort(port: number): Promise<unknown> {
  return inLab(['socat', '-u', '/dev/null', `TCP:${labAddress}:${port}`]);
}
