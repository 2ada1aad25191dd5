// The rows about commits. Each gets the place, and the `path` of a mounted volume.
import { execa } from 'execa';
import { ensurePostgres } from '../lab/artefacts/postgres.ts';
import { exec } from '../lab/index.ts';
import { mount, sh, unmount } from '../support/nodes.ts';
import { deleteVolume, makeVolume } from '../support/storage.ts';
import { compare, scaled, speedRatio, summarise, timeRatio, timeScript } from './measure.ts';
import { withImageByHand } from './place.ts';

const APPENDS = { hdd: 25, ssd: 100 };
const COMMITS = { hdd: 8, ssd: 40 };
const STREAM_MIB = 192;

// Appends and syncs for as long as a stream takes, and prints the 99th percentile.
const BESIDE_STREAM = `
import math, os, subprocess, sys, time
fd, times = os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT | os.O_APPEND), []
stream = subprocess.Popen(['dd', 'if=/dev/zero', 'of=' + sys.argv[2], 'bs=1M', 'count=${STREAM_MIB}', 'conv=fsync', 'status=none'])
while stream.poll() is None:
    started = time.monotonic()
    os.write(fd, bytes(4096)); os.fsync(fd)
    times.append(time.monotonic() - started)
assert stream.returncode == 0
print(sorted(times)[math.ceil(0.99 * len(times)) - 1])`;

const POSTGRES = '/var/tmp/postgres';
const AS_POSTGRES = `
  export PATH=${POSTGRES}/usr/lib/postgresql/15/bin:$PATH LD_LIBRARY_PATH=${POSTGRES}/usr/lib/x86_64-linux-gnu PGDATABASE=postgres
  as() { setpriv --reuid=nobody --regid=nogroup --clear-groups "$@"; }
  start() { as pg_ctl start -s -D "$1" -l "$1/log" -o "-h '' -k /tmp -p $2 -c autovacuum=off $3"; }
  cd /`;
// With a branch for each client, or they would all wait for one row.
const MAKE_DATABASE = `${AS_POSTGRES}
  install -d -o nobody ${POSTGRES}/new; as initdb --no-sync --no-locale -A trust ${POSTGRES}/new >/dev/null
  start ${POSTGRES}/new 5000 '-c wal_level=minimal -c max_wal_senders=0'; as pgbench -h /tmp -p 5000 -iq -s 8
  as pg_ctl stop -s -D ${POSTGRES}/new; mv ${POSTGRES}/new ${POSTGRES}/data`;

export async function runAppendRows(place) {
  const count = APPENDS[place.profile];
  const script = `dd if=/dev/zero of="$1/log-$2" bs=4k count=${count} oflag=append,sync conv=notrunc status=none`;
  const pairs = await compare(place, async (...args) =>
    scaled(await timeScript(place, script, ...args), 1 / count),
  );
  place.report('syncedAppends', summarise(pairs, speedRatio));
  place.report(
    'syncRequests',
    summarise(pairs, ({ ours }) => ours.requests),
  );
}

export async function runLatencyRow(place) {
  const { node, plain } = place;
  const other = await makeVolume(place.storageClass, '10Gi');
  const otherPath = await mount(node, other);
  const pairs = await compare(place, async (folder, round) => {
    const files = [`${folder}/beside-${round}`, `${folder === plain ? plain : otherPath}/stream-${round}`];
    const sample = await timeScript(place, 'python3 -c "$@"', BESIDE_STREAM, ...files);
    return { ...sample, seconds: Number(sample.output) };
  });
  place.report('fsyncLatency', summarise(pairs, timeRatio));
  await unmount(node, otherPath);
  await deleteVolume(other);
}

export function runSqliteRow(place) {
  const count = COMMITS[place.profile];
  const sql = `create table t(x); ${'insert into t values (randomblob(100));'.repeat(count - 1)}`;
  const commit = async (...args) =>
    scaled(await timeScript(place, 'sqlite3 "$1/db-$2" "$3"', ...args, sql), 1 / count);
  return withImageByHand(place, async (baseline) =>
    place.report('sqlite', summarise(await compare(place, commit, baseline), speedRatio)),
  );
}

export async function runPostgresRow(place) {
  const { node, path } = place;
  await installPostgres(node);
  await withImageByHand(place, async (baseline) => {
    const ports = { [path]: '5001', [baseline]: '5002' };
    const start = `${AS_POSTGRES}; chmod 777 "$1"; cp -a ${POSTGRES}/data "$1/"; sync -f "$1"; mkdir -p "/mnt/$2"; mount --bind "$1" "/mnt/$2"; start "/mnt/$2/data" "$2"`;
    for (const words of Object.entries(ports)) await sh(node, start, ...words);
    const run = async (folder) => {
      const script = `${AS_POSTGRES}; as pgbench -h /tmp -p "$1" -n -M prepared -c 8 -T 2`;
      const sample = await timeScript(place, script, ports[folder]);
      const [count, perSecond] = [/processed: (\d+)/, /tps = (\S+)/].map((one) => one.exec(sample.output)[1]);
      return { ...scaled(sample, 1 / count), seconds: 1 / perSecond };
    };
    place.report('postgres', summarise(await compare(place, run, baseline), speedRatio));
    const stop = `${AS_POSTGRES}; as pg_ctl stop -s -m immediate -D "/mnt/$1/data"; umount "/mnt/$1"`;
    for (const port of Object.values(ports)) await sh(node, stop, port);
  });
}

async function installPostgres(node) {
  if (await sh(node, `ls ${POSTGRES}/data 2>/dev/null || true`)) return;
  await execa('tar', ['-cC', await ensurePostgres(), '.'], { encoding: 'buffer', buffer: false }).pipe(
    exec(node, ['sh', '-ec', `rm -rf ${POSTGRES}; mkdir ${POSTGRES}; tar -xC ${POSTGRES}`]),
  );
  await sh(node, MAKE_DATABASE);
}
