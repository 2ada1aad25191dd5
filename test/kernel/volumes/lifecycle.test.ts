import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { kubectl, nodeNames, waitFor } from '../../lab/index.ts';
import { eventOf, named, remove } from '../../support/api.ts';
import { loopnasElsewhere, ownAgent } from '../../support/beside.ts';
import { expandTo, inVolume, mount, sh, sizeOf, tryMount, unmount } from '../../support/nodes.ts';
import {
  allocatedBytes,
  bound,
  cloneOf,
  damageIn,
  deleteVolume,
  GiB,
  handOver,
  imageOf,
  makeClaim,
  makeClass,
  makeVolume,
  MiB,
  namesIn,
  ownServer,
  recordOf,
  unique,
} from '../../support/storage.ts';
import { loopnas, theController } from '../../support/workloads.ts';

test.concurrent.for(nodeNames)(
  'on %s a 64 MiB volume grows to 10 GiB, with inodes to match, and never shrinks',
  { tags: ['long'] },
  async (node) => {
    const volume = await makeVolume(await makeClass(), '64Mi');
    const path = await mount(node, volume);
    for (const bytes of [10 * GiB, 10 * GiB, GiB])
      expect(await expandTo(node, path, bytes)).toEqual({ status: 'Success' });
    const { bytes, inodes } = await sizeOf(node, path);
    expect(bytes).toBeGreaterThan(9.6 * GiB);
    expect(inodes).toBeGreaterThanOrEqual((10 * GiB) / 16384);
    expect([recordOf(volume).sizeBytes, statSync(imageOf(volume)).size]).toEqual([10 * GiB, 10 * GiB]);
    // The read-ahead and the lock have outlived the growing.
    expect(await sh(node, 'cat "/sys/class/bdi/$(mountpoint -d "$1")/read_ahead_kb"', path)).toBe('4096');
    expect(
      (
        await tryMount(
          nodeNames.find((other) => other !== node),
          volume,
        )
      ).message,
    ).toContain(`in use by ${node}`);
    await unmount(node, path);
    expect(await damageIn(volume)).toBe('');
  },
);

test.concurrent.for([
  ['node1', 20, 'xfs'],
  ['node2', 200, 'ext4'],
])(
  'on %s the server gets back %i MiB deleted from %s, but not from a full allocation',
  { tags: ['long'] },
  async ([node, sizeMiB, fsType]) => {
    const [sparse, full] = await Promise.all(
      ['sparse', 'full'].map(async (allocation) =>
        makeVolume(await makeClass({ fsType, allocation }), allocation === 'full' ? '16Mi' : '1Gi'),
      ),
    );
    const { pluginDir, start } = ownAgent(node);
    const agent = await start('--trim-interval=5s');
    try {
      const paths = [await mount(node, full, { pluginDir }), await mount(node, sparse, { pluginDir })];
      await sh(
        node,
        'dd if=/dev/zero of="$1/big" bs=4M count="$2" oflag=direct conv=fsync',
        paths[1],
        sizeMiB / 4,
      );
      const before = allocatedBytes(sparse);
      expect(before).toBeGreaterThan(sizeMiB * MiB);
      await sh(node, 'rm "$1/big"; sync -f "$1"', paths[1]);
      await waitFor('the space to come back', () => before - allocatedBytes(sparse) >= 0.9 * sizeMiB * MiB);
      expect(allocatedBytes(full)).toBeGreaterThanOrEqual(recordOf(full).sizeBytes);
      for (const path of paths) await unmount(node, path, pluginDir);
    } finally {
      await agent.signal('TERM');
    }
  },
);

test.concurrent(
  'allocation: full reserves at creation and at growth, or says that it cannot',
  async (context) => {
    const storageClass = await makeClass(
      { allocation: 'full' },
      { server: await ownServer(context, { sizeMiB: 100 }) },
    );
    const volume = await makeVolume(storageClass, '16Mi');
    expect(allocatedBytes(volume)).toBeGreaterThanOrEqual(16 * MiB);
    const tooLarge = await makeClaim(storageClass, '1Gi');
    await eventOf(tooLarge, /too full: this needs 1 GiB/);
    await remove(tooLarge);

    const path = await mount('node2', volume);
    await sh('node2', 'echo before > "$1/file"', path);
    expect((await expandTo('node2', path, GiB)).message).toContain('too full');
    expect(statSync(imageOf(volume)).size).toBe(16 * MiB);
    expect(await expandTo('node2', path, 48 * MiB)).toEqual({ status: 'Success' });
    await unmount('node2', path);
    expect(allocatedBytes(volume)).toBeGreaterThanOrEqual(47 * MiB);
    expect(await inVolume('node1', volume, 'cat file')).toBe('before');
  },
);

test.concurrent(
  'a clone of 100 GiB that holds 256 MiB is equal and sparse, and the server makes it',
  { tags: ['long'] },
  async (context) => {
    const server = await ownServer(context);
    const storageClass = await makeClass({}, { server });
    const original = await makeVolume(storageClass, '100Gi');
    // Written on the server, as a node would take long over it.
    const data = `${server.shareDir}/data`;
    await execa('dd', ['if=/dev/urandom', `of=${data}`, 'bs=1M', 'count=256']);
    await execa('debugfs', ['-w', '-R', `write ${data} data`, imageOf(original)]);

    const { node } = await theController();
    const traffic = async () => {
      const sockets = await sh(node, 'ss -tniH dst "$1"', server.address);
      return [...sockets.matchAll(/bytes_(?:sent|received):(\d+)/g)].reduce(
        (sum, [, bytes]) => sum + Number(bytes),
        0,
      );
    };
    const clone = await makeVolume(storageClass, '100Gi', cloneOf(original));
    // All that the controller's connection has carried, the making of the original included.
    const bytes = await traffic();
    expect(bytes).toBeGreaterThan(0);
    expect(bytes).toBeLessThan(5 * MiB);
    expect(allocatedBytes(clone) / (256 * MiB)).toBeCloseTo(1, 1);
    await execa('debugfs', ['-R', `dump data ${data}.copy`, imageOf(clone)]);
    expect(readFileSync(`${data}.copy`).equals(readFileSync(data))).toBe(true);
    expect(await damageIn(clone)).toBe('');
    expect(namesIn(original.dir)).toEqual(['disk-0.img', 'volume.json']);
  },
);

test.concurrent('a clone goes between servers through the client, and grows to its size', async (context) => {
  const original = await makeVolume(await makeClass(), '64Mi');
  await inVolume('node1', original, 'echo hello > file');
  const elsewhere = await makeClass({}, { server: await ownServer(context) });
  const clone = await makeVolume(elsewhere, '1Gi', cloneOf(original));
  expect(allocatedBytes(clone)).toBeLessThan(MiB);
  const [text, blocks] = (await inVolume('node2', clone, 'cat file; stat -f -c %b .')).split('\n');
  expect([text, Number(blocks) * 4096 > 0.9 * GiB]).toEqual(['hello', true]);
});

test.concurrent.for(['ext4', 'xfs'])(
  'two nodes read one %s volume at once, and a writer waits until they leave',
  async (fsType) => {
    const volume = await makeVolume(await makeClass({ fsType }), '16Mi', {
      accessModes: ['ReadWriteOnce', 'ReadOnlyMany'],
    });
    await inVolume('node1', volume, 'echo shared > file');
    const paths = await Promise.all(nodeNames.map((node) => mount(node, volume, { readOnly: true })));
    for (const [index, node] of nodeNames.entries())
      expect(await sh(node, 'cat "$1/file"', paths[index])).toBe('shared');
    expect((await tryMount('node1', volume)).message).toContain('in use for reading by node1');
    await unmount('node1', paths[0]);
    expect((await tryMount('node1', volume)).message).toContain('in use for reading by node2');
    await unmount('node2', paths[1]);
    await inVolume('node1', volume, 'echo more >> file');
    expect(namesIn(volume.dir)).toEqual(['disk-0.img', 'volume.json']);
  },
);

test.concurrent('archiving never overwrites, and an archived volume is restored with its data', async () => {
  const storageClass = await makeClass({ onDelete: 'archive', subDir: 'apps/db' });
  const images = [];
  for (const text of ['first', 'second']) {
    const volume = await makeVolume(storageClass, '16Mi');
    await inVolume('node1', volume, `echo ${text} > file`);
    images.push(imageOf(volume));
    await deleteVolume(volume);
  }
  // A node that had lost the first volume would reopen it by name.
  expect(images[0]).not.toBe(images[1]);
  expect(namesIn(`${storageClass.dir}/apps`)).toEqual(['archived-db', 'archived-db-2']);
  const { stdout } = await loopnas([
    'restore',
    storageClass.source,
    '--volume',
    'apps/archived-db',
    '-o',
    'json',
  ]);
  await kubectl(['apply', '-f-'], { input: stdout });
  const restored = await bound(JSON.parse(stdout).items[1], storageClass);
  expect(await inVolume('node2', restored, 'cat file')).toBe('first');
});

test.concurrent('onDelete: retain lets the PV go and keeps the folder', async () => {
  const volume = await makeVolume(await makeClass({ onDelete: 'retain' }), '16Mi');
  await deleteVolume(volume);
  expect(namesIn(volume.dir)).toEqual(['disk-0.img', 'volume.json']);
});

test.concurrent.for(['ext2', 'ext3', 'ext4', 'xfs'])(
  'a hand-made %s image is imported without a copy, and mounts with its data',
  async (fsType) => {
    const storageClass = await makeClass();
    const name = unique('old');
    const image = `${storageClass.dir}/${name}.img`;
    mkdirSync(`${storageClass.dir}/content`, { recursive: true });
    writeFileSync(`${storageClass.dir}/content/file`, 'by hand');
    await execa('dd', ['if=/dev/null', `of=${image}`, 'bs=1M', 'seek=320']);
    writeFileSync(
      `${image}.prototype`,
      `none\n0 0\nd--755 0 0\nfile ---644 0 0 ${storageClass.dir}/content/file\n$\n`,
    );
    await execa(`mkfs.${fsType}`, [
      '-q',
      ...(fsType === 'xfs' ? ['-p', `${image}.prototype`] : ['-d', `${storageClass.dir}/content`]),
      image,
    ]);
    handOver(storageClass.dir);
    const { ino } = statSync(image);

    const importIt = () => loopnasElsewhere(['import', storageClass.source, `${name}.img`, '--claim', name]);
    const { stdout, stderr } = await importIt();
    expect(stderr).toBe('');
    if (fsType === 'ext4') expect((await importIt()).stdout).toBe(stdout);
    await kubectl(['apply', '-f-'], { input: stdout });
    const volume = await bound(named('PersistentVolumeClaim', name), storageClass);
    expect([statSync(imageOf(volume)).ino, recordOf(volume).fsType]).toEqual([ino, fsType]);
    expect(await inVolume('node2', volume, 'cat file')).toBe('by hand');
  },
);

test.concurrent.for(nodeNames)('on %s the volumes of format 1 open, whole', async (node) => {
  const { source, dir } = await makeClass();
  mkdirSync(dir);
  await execa('tar', [
    '-xSf',
    fileURLToPath(new URL('../../fixtures/format-1.tar.gz', import.meta.url)),
    '-C',
    dir,
  ]);
  handOver(dir);
  for (const subDir of ['ext4', 'xfs']) {
    const output = await inVolume(
      node,
      { options: { source, subDir } },
      'cat hello; stat -c %u:%g:%a hello; readlink link; echo more > new',
    );
    expect(output).toBe('written in format 1\n1000:2000:640\nhello');
  }
  if (node === 'node1') {
    const { items } = JSON.parse((await loopnas(['restore', source, '-o', 'json'])).stdout);
    expect(items.flatMap(({ spec }) => spec.flexVolume?.options.subDir ?? []).sort()).toEqual([
      'directory',
      'ext4',
      'xfs',
    ]);
  }
});

test.concurrent('a newer format is refused', async () => {
  const volume = await makeVolume(await makeClass(), '16Mi');
  writeFileSync(`${volume.dir}/volume.json`, JSON.stringify({ ...recordOf(volume), formatVersion: 2 }));
  expect((await tryMount('node1', volume)).message).toContain('format version 2');
});

test.concurrent(
  'a volume of 1 TiB starts small, grows, and has two good backups of its superblock',
  async () => {
    const volume = await makeVolume(await makeClass(), '1Ti');
    expect(allocatedBytes(volume)).toBeLessThan(3 * MiB);
    for (const group of [1, 3 ** 8]) {
      const backup = ['-c', '-s', String(group * 32768), '-b', '4096'];
      expect((await execa('debugfs', [...backup, '-R', 'stat /', imageOf(volume)])).stdout).toContain(
        'directory',
      );
    }
    await inVolume('node1', volume, 'mkdir folder; echo kept > folder/file');
    const path = await mount('node2', volume);
    expect(await expandTo('node2', path, 1040 * GiB)).toEqual({ status: 'Success' });
    expect(await sh('node2', 'cat "$1/folder/file"', path)).toBe('kept');
    await unmount('node2', path);
    expect(await damageIn(volume)).toBe('');
  },
);
