// The rows that work in one mounted volume.
import { csiOf } from '../support/csi.ts';
import { mount, mountJson, newTarget, noTracesOf, PLUGIN_DIR, sh, unmount } from '../support/nodes.ts';
import { deleteVolume, makeClass, makeEncryptedClass, makeVolume, unique } from '../support/storage.ts';
import { runAppendRows, runLatencyRow, runPostgresRow, runSqliteRow } from './database-rows.ts';
import { compare, interleave, scaled, speedRatio, summarise, timeRatio, timeScript } from './measure.ts';
import { dropCaches, makeByHand } from './place.ts';

const SMALL_FILES = 1000;
const LARGE_MIB = 192;
const MOUNTS = 3;

const MAKE_ARCHIVE = `
import io, tarfile
with tarfile.open('/run/small-files.tar', 'w', format=tarfile.USTAR_FORMAT) as archive:
    for number in range(${SMALL_FILES}):
        entry = tarfile.TarInfo(f'{number // 100}/{number}')
        entry.size = 512 * (1 + number % 16)
        archive.addfile(entry, io.BytesIO(b'x' * entry.size))`;

const WRITE_LARGE = `dd if=/dev/zero of="$1/large-$2" bs=1M count=${LARGE_MIB} conv=fsync status=none`;
const READ_LARGE = 'dd if="$1/large-$2" of=/dev/null bs=1M status=none';
const READ_AT_RANDOM =
  'fio --name=read --filename="$1/large-$2" --readonly --rw=randread --bs=4k --direct=1 --ioengine=libaio --iodepth=16 --runtime=700ms --thread --output-format=json';

const ENCRYPT_BY_HAND = `
  printf key | cryptsetup luksFormat -q --sector-size 4096 --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --key-file=- "$1"
  printf key | cryptsetup open --key-file=- "$1" "$2"
  mkfs.ext4 -q "/dev/mapper/$2"; mkdir "/mnt/$2"; mount "/dev/mapper/$2" "/mnt/$2"`;
const WRITE_AND_READ = `
  dd if=/dev/zero of="$1/large-$2" bs=1M count=32 conv=fsync status=none
  dd if="$1/large-$2" iflag=nocache count=0 status=none
  dd if="$1/large-$2" of=/dev/null bs=1M status=none`;

const rows = [
  { keys: ['smallFiles'], run: runSmallFilesRow },
  { keys: ['sequentialWrite', 'sequentialRead', 'randomRead'], run: runLargeFileRows },
  { keys: ['syncedAppends', 'syncRequests'], run: runAppendRows },
  { keys: ['fsyncLatency'], run: runLatencyRow },
  { keys: ['sqlite'], run: runSqliteRow },
  { keys: ['postgres'], run: runPostgresRow },
  { keys: ['encryption'], run: runEncryptionRow },
  { keys: ['mount'], run: runMountRow },
];

export const volumeKeys = rows.flatMap(({ keys }) => keys);

export async function runVolumeRows(place) {
  const storageClass = await makeClass({}, { server: place.server });
  const volume = await makeVolume(storageClass, '10Gi');
  const path = await mount(place.node, volume);
  for (const { keys, run } of rows) if (place.wants(...keys)) await run({ ...place, storageClass, path });
  await unmount(place.node, path);
  await noTracesOf(place.node, storageClass, volume);
  await deleteVolume(volume);
}

async function runSmallFilesRow(place) {
  await sh(place.node, 'python3 -c "$1"', MAKE_ARCHIVE);
  const script =
    'mkdir "$1/$2"; tar -xmf /run/small-files.tar --no-same-owner --no-same-permissions -C "$1/$2"; sync -f "$1"';
  const pairs = await compare(place, (...args) => timeScript(place, script, ...args));
  place.report('smallFiles', summarise(pairs, speedRatio));
}

async function runLargeFileRows(place) {
  const row = async (key, work) => place.report(key, summarise(await compare(place, work), speedRatio));
  const cold = async (...words) => (await dropCaches(place), timeScript(place, ...words));
  await row('sequentialWrite', (...args) => cold(WRITE_LARGE, ...args));
  if (place.wants('sequentialRead')) await row('sequentialRead', (...args) => cold(READ_LARGE, ...args));
  if (!place.wants('randomRead')) return;
  await row('randomRead', async (...args) => {
    const sample = await cold(READ_AT_RANDOM, ...args);
    // fio's own figure leaves out its start.
    const { iops, total_ios: count } = JSON.parse(sample.output).jobs[0].read;
    return { ...scaled(sample, 1 / count), seconds: 1 / iops };
  });
}

/** The baseline is stock cryptsetup on a plain raw block volume, which has the same devices below it. */
async function runEncryptionRow(place) {
  const { node, server } = place;
  const volume = await makeVolume(await makeEncryptedClass({}, { server }), '1Gi');
  const raw = await makeVolume(await makeClass({ volumePlugin: 'csi' }, { server }), '1Gi', {
    volumeMode: 'Block',
  });
  const [path, device, name] = [await mount(node, volume), await csiOf(node).use(raw), unique('by-hand')];
  await sh(node, ENCRYPT_BY_HAND, device.path, name);
  const writeAndRead = (...args) => timeScript(place, WRITE_AND_READ, ...args);
  const pairs = await compare({ ...place, path }, writeAndRead, `/mnt/${name}`);
  place.report('encryption', summarise(pairs, speedRatio));
  await sh(node, 'umount "/mnt/$1"; cryptsetup close "$1"', name);
  await device.end();
  await unmount(node, path);
  await Promise.all([volume, raw].map(deleteVolume));
}

/** The volume of the other rows keeps the share mounted. */
async function runMountRow(place) {
  const volume = await makeVolume(place.storageClass, '10Gi');
  const cycle = (script, args) => async () =>
    scaled(await timeScript(place, `for _ in {1..${MOUNTS}}; do ${script}; done`, ...args), 1 / MOUNTS);
  const ours = cycle('[[ $("$1" mount "$2" "$3") == *Success* ]]; [[ $("$1" unmount "$2") == *Success* ]]', [
    `${PLUGIN_DIR}/loopnas~smb/smb`,
    newTarget(),
    mountJson(volume),
  ]);
  const baseline = cycle('mount -o loop "$1" "$2"; umount "$2"', await makeByHand(place));
  place.report('mount', summarise(await interleave(place.repeats, ours, baseline), timeRatio));
  await deleteVolume(volume);
}
