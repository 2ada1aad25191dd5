// Snapshots as an operator makes them, and as the server has them.
import { mkdtempSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname } from 'node:path';
import { createInterface } from 'node:readline';
import { execa } from 'execa';
import { expect } from 'vitest';
import { exec, waitFor } from '../lab/index.ts';
import { create } from './api.ts';
import { withPlainImage } from './luks.ts';
import { sh } from './nodes.ts';
import { claimSpec, damageIn, imageOf, namesIn, unique } from './storage.ts';
import { loopnas } from './workloads.ts';

export const claimOf = ({ claim: { metadata } }) => `${metadata.namespace}/${metadata.name}`;
const setOf = ({ dir, pv }) => `${dirname(dir)}/.loopnas-snapshots/${pv.metadata.name}`;
export const snapshotsOf = (volume) => namesIn(setOf(volume));
export const snapshotOf = (volume, name) => ({ name, dir: `${setOf(volume)}/${name}` });

export const trySnapshot = (verb, volume, name) =>
  loopnas(['snapshot', verb, volume.options.source, claimOf(volume), name]);

export async function snapshot(volume, name = unique('snap')) {
  const { exitCode, stderr } = await trySnapshot('create', volume, name);
  if (exitCode !== 0) throw new Error(`the snapshot failed: ${stderr}`);
  return snapshotOf(volume, name);
}

/** A snapshot as the annotation loopnas/from-snapshot names it. */
export const nameOf = (volume, { name }) => `${volume.claim.metadata.name}/${name}`;

export function claimFrom(storageClass, text, { size = '1Gi', namespace = 'default', ...spec } = {}) {
  return create({
    kind: 'PersistentVolumeClaim',
    apiVersion: 'v1',
    metadata: { name: unique('restored'), namespace, annotations: { 'loopnas/from-snapshot': text } },
    spec: { ...claimSpec(storageClass, size), ...spec },
  });
}

// Each commit adds a row and rewrites an old one, so that a copy from two instants is torn.
const COMMIT = String.raw`
import os, select, sqlite3, sys
db = sqlite3.connect(sys.argv[1], isolation_level=None)
db.executescript('pragma synchronous = extra; create table if not exists t(n integer primary key, a, b); create index if not exists by_a on t(a)')
n = db.execute('select count(*) from t').fetchone()[0]
while not select.select([0], [], [], 0.3)[0]:
    n += 1
    db.executescript(f'begin; insert into t values ({n}, random(), randomblob(3000)); update t set a = random() where n = {n // 2}; commit')
    print(n, flush=True)`;

/** A busy SQLite database in the file `db`. */
export function startDatabase(node, path) {
  const subprocess = exec(node, ['python3', '-c', COMMIT, `${path}/db`], { reject: false });
  const database = {
    acknowledged: 0,
    advance: (goal = database.acknowledged + 3) =>
      waitFor('more commits', () => database.acknowledged >= goal, { intervalMs: 100 }),
    /** Gives what it died of, or nothing. */
    stop: () => (subprocess.stdin.end(), subprocess.then(({ stderr }) => stderr)),
  };
  createInterface(subprocess.stdout).on('line', (line) => (database.acknowledged = Number(line)));
  return database;
}

/** Runs `work` on the files of an ext4 image, which debugfs takes out of it on the server. */
export async function withFilesOf({ dir }, paths, work) {
  const folder = mkdtempSync(`${tmpdir()}/loopnas-files-`);
  try {
    await withPlainImage(imageOf({ dir }), async (image) => {
      for (const path of paths) await execa('debugfs', ['-R', `rdump ${path} ${folder}`, image]);
    });
    return await work(folder);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** Checks a copy of a volume that had `startDatabase`, with stock tools alone. */
export async function expectDatabaseIn(copy, commits) {
  expect(await damageIn(copy)).toBe('');
  const [verdict, count] = await withFilesOf(copy, ['db', 'db-journal'], async (folder) => {
    const sql = 'pragma integrity_check; select count(*) from t';
    return (await execa('sqlite3', [`${folder}/db`, sql], { lines: true })).stdout;
  });
  expect(verdict).toBe('ok');
  expect(Number(count)).toBeGreaterThanOrEqual(commits);
}

export const bytesOf = ({ dir }) => statSync(`${dir}/disk.img`).blocks * 512;

/** Waits until the node has nothing of a copy of the volume at `path`, and no device that holds I/O. */
export function noCopyLeftOn(node, path) {
  const script = `
    if [ -b "$1" ]; then number=$(stat -c %Hr:%Lr "$1"); else number=$(mountpoint -d "$1"); fi
    router=$(sed 's/-crypt$/-router/' /sys/dev/block/$number/dm/name)
    dmsetup ls | grep -E "^\${router%-router}-(origin|snapshot)" || true
    dmsetup table "$router" | grep snapshot || true
    dmsetup info "$router" | grep -E 'SUSPENDED|INACTIVE' || true
    for loop in $(grep -ls loopnas-chunks /sys/block/loop*/loop/backing_file); do
      [ -n "$(ls "\${loop%/loop/*}/holders")" ] || echo "$loop"
    done`;
  return waitFor(`${node} to hold nothing of the copy`, async () => {
    const left = await sh(node, script, path);
    if (left) throw new Error(left);
    return true;
  });
}

/** Puts a file of random bytes into a volume that is not mounted, far quicker than a node could. */
export async function fillOnServer(volume, mebibytes) {
  const file = `${tmpdir()}/${unique('loopnas-filler')}`;
  await execa('dd', ['if=/dev/urandom', `of=${file}`, 'bs=1M', `count=${mebibytes}`]);
  await execa('debugfs', ['-w', '-R', `write ${file} filler`, imageOf(volume)]).finally(() => rmSync(file));
}

/** What lies in the folder where copies beside a volume are made. */
export const copiesBeside = ({ dir }) => namesIn(`${dirname(dir)}/.loopnas-copies`);

/** Waits until data is being copied out of the volume, and gives the path of the copy. */
export function copyBegun(volume) {
  return waitFor(
    'the copy to begin',
    () =>
      copiesBeside(volume)
        .filter((name) => !name.includes('.'))
        .map((name) => `${dirname(volume.dir)}/.loopnas-copies/${name}/disk.img`)
        .find((file) => statSync(file, { throwIfNoEntry: false })?.blocks > 64),
    { intervalMs: 10 },
  );
}

/** The value of a metric that has the claim's label. NaN if there is none. */
export const metricOf = (text, name, volume) =>
  Number(new RegExp(`^loopnas_${name}\\{claim="${claimOf(volume)}".*\\} (\\S+)`, 'm').exec(text)?.[1]);
