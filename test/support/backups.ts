// Repositories, and backups as an operator and stock restic see them.
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { execa } from 'execa';
import { expect } from 'vitest';
import { ensureRestic } from '../lab/artefacts/backup-tools.ts';
import { inLab, startRepositoryServer, startServer, waitFor } from '../lab/index.ts';
import { list, named, patch, remove } from './api.ts';
import { claimWith, succeeds } from './lives.ts';
import { sh } from './nodes.ts';
import { claimOf } from './snapshots.ts';
import { claimSpec, login, makeSecret, namesIn, unique } from './storage.ts';
import { loopnas } from './workloads.ts';

export const REPOSITORY_PASSWORD = ' a repository\'s "pässword" $(x) ';

/** A server of this kind with a Secret for it. `kind` may also be `smb`. `parameters` are for a class. */
export async function makeRepository({ onTestFinished }, kind, { packMiB = 4, ...options } = {}) {
  const server = kind === 'smb' ? await startSmb(options) : await startRepositoryServer({ kind, ...options });
  const name = unique('repository');
  onTestFinished(async () => {
    // A claim that names a backup would otherwise look for it on a server that has gone.
    await remove(named('Secret', name));
    await server.remove();
  });
  // Small packs, so that a test can catch a run halfway. The line ends are an editor's.
  const { RESTIC_REPOSITORY: location } = server.values;
  const values = {
    ...server.values,
    RESTIC_REPOSITORY: `${location}\n`,
    RESTIC_PASSWORD: `${REPOSITORY_PASSWORD}\r\n`,
    RESTIC_PACK_SIZE: String(packMiB),
  };
  const repository = {
    ...server,
    secret: await makeSecret(values, 'Opaque', name),
    /** Makes the Secret again, in a new cluster. */
    storeSecret: () => makeSecret(values, 'Opaque', name),
    parameters: { backupSecret: `default/${name}`, backupSchedule: 'off' },
    /** The words and the environment with which stock restic opens it. */
    async stock(args) {
      const env = {
        ...server.values,
        RESTIC_REPOSITORY: kind === 'smb' ? server.dir : location,
        RESTIC_PASSWORD: REPOSITORY_PASSWORD,
      };
      return [[`${await ensureRestic()}/restic`, '--no-cache', ...server.resticOptions, ...args], { env }];
    },
    restic: async (...args) => (await inLab(...(await repository.stock(args)))).stdout,
    snapshots: () => namesIn(`${server.dir}/snapshots`),
    locks: () => namesIn(`${server.dir}/locks`).filter((name) => /^[\da-f]{64}$/.test(name)),
    packs: () =>
      namesIn(`${server.dir}/data`).flatMap((folder) => readdirSync(`${server.dir}/data/${folder}`)),
  };
  return repository;
}

async function startSmb(options) {
  const server = await startServer({ name: unique('s'), ...options });
  return {
    ...server,
    values: { RESTIC_REPOSITORY: `${server.source}/backups`, ...login },
    resticOptions: [],
    dir: `${server.shareDir}/backups`,
  };
}

const classOf = ({ claim }) => claim.spec.storageClassName;
export const tryBackup = (verb, volume, ...rest) =>
  loopnas(['backup', verb, classOf(volume), claimOf(volume), ...rest]);

export const backUp = async (volume) =>
  JSON.parse(await succeeds(['backup', 'create', classOf(volume), claimOf(volume), '-o', 'json']));
export const backupsOf = async (volume) =>
  JSON.parse(await succeeds(['backup', 'ls', classOf(volume), claimOf(volume), '-o', 'json']));

export function claimFromBackup(storageClass, text, { size = '64Mi', namespace = 'default', ...spec } = {}) {
  return claimWith(
    storageClass,
    { namespace, annotations: { 'loopnas/from-backup': text } },
    { ...claimSpec(storageClass, size), ...spec },
  );
}

/** Gives `work` the folder into which stock restic has restored a backup. */
export async function withStockRestore(repository, { id }, work) {
  const folder = mkdtempSync(`${tmpdir()}/loopnas-restored-`);
  try {
    await repository.restic('restore', id, '--no-lock', '--sparse', '--target', folder);
    return await work(folder);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

export const movers = () => list('Pod', 'loopnas', 'labelSelector=app.kubernetes.io/component=mover');

/** Waits until no mover, order, or device of one is left. */
export function noMoverLeft(...nodes) {
  return waitFor('the movers to go', async () => {
    const left = [
      ...(await movers()),
      ...(await list('Secret', 'loopnas', 'fieldSelector=type=loopnas.mover/order')),
    ].map(({ metadata }) => metadata.name);
    for (const node of nodes)
      left.push(await sh(node, 'dmsetup ls | grep -E -- "-(origin|snapshot|overlay)" || true'));
    if (left.join('')) throw new Error(left.join(' '));
    return true;
  });
}

/** One of each thing that a Linux disk can hold, in the folder `tree`. */
export const MAKE_TREE = String.raw`
  mkdir -p tree/private tree/shared tree/empty; cd tree
  echo secret > private/key; chown -R 1234:5678 private; chmod 700 private; chmod 4750 private/key
  echo plain > 'a *é '; echo dash > ./-dash; ln private/key shared/hard; ln -s ../private/key shared/soft; ln -s /etc outside
  mkfifo shared/pipe; setfacl -m u:33:rwx -m d:g:44:rx shared; setfattr -n user.colour -v blue 'a *é '
  setfattr -n security.selinux -v system_u:object_r:httpd_sys_content_t:s0 ./-dash
  echo start > holes; echo end | dd of=holes bs=1M seek=200 status=none; touch -d 2001-02-03 holes
  cd ..; chown 70:71 .; chmod 2751 .; sync -f .`;

/** All that must be the same after a restore. Only a label that was set counts, since a node labels new files itself. */
export const DESCRIBE_TREE = String.raw`
  export LC_ALL=C TZ=UTC
  stat -c '%u:%g %a' .; cd tree
  find . -type d -printf '%p %U:%G %m\n' -o -printf '%p %y %U:%G %m %n %s %l %TY-%Tm-%Td %TT\n' | sort
  find . -type f -exec md5sum {} + | sort
  getfacl -n shared; getfattr -d ./a*; getfattr -n security.selinux ./-dash
  [ "$(stat -c %b holes)" -lt 8192 ] && echo sparse`;

export const describeOnHost = async (cwd) => (await execa('sh', ['-ec', DESCRIBE_TREE], { cwd })).stdout;

export const COUNT_ROWS = 'sqlite3 db "pragma integrity_check; select count(*) from t"';

export function expectRows(output, commits) {
  const [verdict, count] = output.split('\n');
  expect(verdict).toBe('ok');
  expect(Number(count)).toBeGreaterThanOrEqual(commits);
}

/** Gives a volume a schedule with one run that is overdue, and the next years away. */
export async function makeDue({ claim, pv }, annotations = {}) {
  await patch(pv, { metadata: { annotations: { 'loopnas/last-scheduled-backup': '2001-01-01T00:00:00Z' } } });
  await patch(claim, {
    metadata: { annotations: { 'loopnas/backup-schedule': 'CRON_TZ=Asia/Tokyo 0 0 29 2 *', ...annotations } },
  });
}

export const snapshotsIn = async (repository) =>
  JSON.parse(await repository.restic('snapshots', '--json', '--no-lock'));

/** Adds backups as a schedule would have made them on those days of 2020, with some labels changed. */
export async function giveHistory(repository, model, days, labels = {}) {
  const tags = model.tags.map((tag) => {
    const [key] = tag.split('=');
    return `--tag=${key}=${{ origin: 'schedule', ...labels }[key] ?? tag.slice(key.length + 1)}`;
  });
  for (const day of days)
    await repository.restic('backup', ...tags, `--time=2020-${day}:00:00`, import.meta.filename);
}
