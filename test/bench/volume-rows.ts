// The rows that work in one mounted volume.
import { csiOf } from '../support/csi.ts';
import { mount, mountJson, newTarget, noTracesOf, PLUGIN_DIR, sh, unmount } from '../support/nodes.ts';
import { deleteVolume, makeClass, makeEncryptedClass, makeVolume, unique } from '../support/storage.ts';
import { interleave, scaled, speedRatio, summarise, timeRatio, timeScript } from './measure.ts';
import { makeByHand } from './place.ts';

const LARGE_MIB = 512;
const APPENDS = 100;
const COMMITS = 50;
const MOUNTS = 5;

const MAKE_ARCHIVE = `
import io, tarfile
with tarfile.open('/run/small-files.tar', 'w', format=tarfile.USTAR_FORMAT) as archive:
    for number in range(5000):
        entry = tarfile.TarInfo(f'{number // 100}/{number}')
        entry.size = 512 * (1 + number % 16)
        archive.addfile(entry, io.BytesIO(b'x' * entry.size))`;

const WRITE_LARGE = `dd if=/dev/zero of="$1/large-$2" bs=1M count=${LARGE_MIB} conv=fsync status=none`;

const ENCRYPT_BY_HAND = `
  printf key | cryptsetup luksFormat -q --sector-size 4096 --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --key-file=- "$1"
  printf key | cryptsetup open --key-file=- "$1" "$2"
  mkfs.ext4 -q "/dev/mapper/$2"; mkdir "/mnt/$2"; mount "/dev/mapper/$2" "/mnt/$2"`;
const WRITE_AND_READ = `
  dd if=/dev/zero of="$1/large-$2" bs=1M count=64 conv=fsync status=none
  dd if="$1/large-$2" iflag=nocache count=0 status=none
  dd if="$1/large-$2" of=/dev/null bs=1M status=none`;

/** Runs `work(folder, round)` in the volume and in the baseline's folder. */
async function compare({ path, plain, repeats }, work, { baseline = plain, figureOf = speedRatio } = {}) {
  const inFolder = (folder) => (round) => work(folder, String(round));
  return summarise(await interleave(repeats, inFolder(path), inFolder(baseline)), figureOf);
}

function prepareToRead({ node }, ...args) {
  return sh(node, `[ -e "$1/large-$2" ] || ${WRITE_LARGE}; sync; echo 1 > /proc/sys/vm/drop_caches`, ...args);
}

export const volumeRows = {
  async smallFiles(place) {
    await sh(place.node, '[ -e /run/small-files.tar ] || python3 -c "$1"', MAKE_ARCHIVE);
    const script =
      'mkdir "$1/$2"; tar -xmf /run/small-files.tar --no-same-owner --no-same-permissions -C "$1/$2"; sync -f "$1"';
    return compare({ ...place, repeats: place.longRepeats }, (...args) => timeScript(place, script, ...args));
  },

  sequentialWrite: (place) => compare(place, (...args) => timeScript(place, WRITE_LARGE, ...args)),

  sequentialRead: (place) =>
    compare(place, async (...args) => {
      await prepareToRead(place, ...args);
      return timeScript(place, 'dd if="$1/large-$2" of=/dev/null bs=1M status=none', ...args);
    }),

  randomRead: (place) =>
    compare(place, async (...args) => {
      await prepareToRead(place, ...args);
      const script =
        'fio --name=read --filename="$1/large-$2" --readonly --rw=randread --bs=4k --direct=1 --ioengine=libaio --iodepth=16 --io_size=4M --thread --output-format=json';
      const sample = await timeScript(place, script, ...args);
      // fio's own figure leaves out its start.
      return { ...sample, seconds: JSON.parse(sample.output).jobs[0].read.runtime / 1000 };
    }),

  syncRequests(place) {
    const script = `dd if=/dev/zero of="$1/log-$2" bs=4k count=${APPENDS} oflag=append,sync conv=notrunc status=none`;
    const append = async (...args) => scaled(await timeScript(place, script, ...args), 1 / APPENDS);
    return compare(place, append, { figureOf: ({ ours }) => ours.requests });
  },

  async sqlite(place) {
    const [image, baseline] = await makeByHand(place);
    await sh(place.node, 'mount -o loop "$1" "$2"', image, baseline);
    const sql = `create table t(x); ${'insert into t values (randomblob(100));'.repeat(COMMITS)}`;
    const commit = (...args) => timeScript(place, 'sqlite3 "$1/db-$2" "$3"', ...args, sql);
    const result = await compare(place, commit, { baseline });
    await sh(place.node, 'umount "$1"', baseline);
    return result;
  },

  // The baseline is stock cryptsetup on a plain raw block volume, which has the same devices below it.
  async encryption(place) {
    const { node, server } = place;
    const volume = await makeVolume(await makeEncryptedClass({}, { server }), '1Gi');
    const raw = await makeVolume(await makeClass({ volumePlugin: 'csi' }, { server }), '1Gi', {
      volumeMode: 'Block',
    });
    const [path, device, name] = [await mount(node, volume), await csiOf(node).use(raw), unique('by-hand')];
    await sh(node, ENCRYPT_BY_HAND, device.path, name);
    const writeAndRead = (...args) => timeScript(place, WRITE_AND_READ, ...args);
    const result = await compare({ ...place, path }, writeAndRead, { baseline: `/mnt/${name}` });
    await sh(node, 'umount "/mnt/$1"; cryptsetup close "$1"', name);
    await device.end();
    await unmount(node, path);
    await Promise.all([volume, raw].map(deleteVolume));
    return result;
  },

  // The volume of the other rows keeps the share mounted.
  async mount(place) {
    const volume = await makeVolume(place.storageClass, '10Gi');
    const cycle = (script, args) => async () =>
      scaled(await timeScript(place, `for _ in {1..${MOUNTS}}; do ${script}; done`, ...args), 1 / MOUNTS);
    const ours = cycle(
      '[[ $("$1" mount "$2" "$3") == *Success* ]]; [[ $("$1" unmount "$2") == *Success* ]]',
      [`${PLUGIN_DIR}/loopnas~smb/smb`, newTarget(), mountJson(volume)],
    );
    const baseline = cycle('mount -o loop "$1" "$2"; umount "$2"', await makeByHand(place));
    const pairs = await interleave(place.repeats, ours, baseline);
    await deleteVolume(volume);
    return summarise(pairs, timeRatio);
  },
};

export async function runVolumeRows(place, keys, { report, ...counts }) {
  const storageClass = await makeClass({}, { server: place.server });
  const volume = await makeVolume(storageClass, '10Gi');
  const path = await mount(place.node, volume);
  for (const key of keys)
    report(key, place, await volumeRows[key]({ ...place, ...counts, storageClass, path }));
  await unmount(place.node, path);
  await noTracesOf(place.node, storageClass, volume);
  await deleteVolume(volume);
}
