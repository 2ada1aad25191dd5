// What users expect of any disk, and of any driver.
import { randomBytes } from 'node:crypto';
import { closeSync, existsSync, openSync, rmSync, statfsSync, writeSync } from 'node:fs';
import { readdir, readFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname } from 'node:path';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { nodeNames, waitFor } from '../../lab/index.ts';
import { create, eventOf } from '../../support/api.ts';
import { csiOf } from '../../support/csi.ts';
import { withdraw } from '../../support/lives.ts';
import {
  bytesReadBy,
  inVolume,
  mount,
  newTarget,
  otherThan,
  sh,
  tryMount,
  unmount,
} from '../../support/nodes.ts';
import { snapshot } from '../../support/snapshots.ts';
import {
  bound,
  cloneOf,
  damageIn,
  digestOf,
  imageOf,
  makeClaim,
  makeClass,
  makeVolume,
  MiB,
  ownServer,
  recordOf,
  unique,
} from '../../support/storage.ts';
import { theController } from '../../support/workloads.ts';

test.concurrent.for([16, 200, 511, 512, 1000])(
  'an ext4 volume of %i MiB has the inodes of a stock mkfs',
  async (size, { onTestFinished }) => {
    const stock = `${tmpdir()}/${unique('loopnas-stock')}`;
    onTestFinished(() => rmSync(stock));
    await execa('mkfs.ext4', ['-q', stock, `${size}M`]);
    const inodesIn = async (image) =>
      Number(/^Inode count: +(\d+)/m.exec((await execa('dumpe2fs', ['-h', image])).stdout)[1]);
    const volume = await makeVolume(await makeClass(), `${size}Mi`);
    expect(await inodesIn(imageOf(volume))).toBeGreaterThanOrEqual(await inodesIn(stock));
  },
);

test.concurrent.for([
  ['ext4', 'node1'],
  ['xfs', 'node2'],
])('a direct write of 512 bytes works on %s', async ([fsType, node]) => {
  const volume = await makeVolume(await makeClass({ fsType }));
  await inVolume(node, volume, 'yes | dd of=file bs=512 count=3 seek=1 iflag=fullblock oflag=direct');
  expect(await inVolume(otherThan(node), volume, 'tr -d "\\0" <file | wc -c')).toBe('1536');
});

test.concurrent(
  'once its class has fsGroupChangePolicy: Always, an fsGroup opens the private files of a volume',
  async () => {
    const storageClass = await makeClass();
    const volume = await makeVolume(storageClass, '16Mi');
    const withGroup = { fsGroup: 2000 };
    await inVolume('node1', volume, 'mkdir -m700 restored; install -m600 /dev/null restored/file', withGroup);
    const describe = () => inVolume('node1', volume, 'stat -c "%g %a" restored/file', withGroup);
    expect(await describe()).toMatch(/ 600$/);

    await withdraw(storageClass.object);
    const { name, object } = storageClass;
    await create({
      ...object,
      metadata: { name },
      parameters: { ...object.parameters, fsGroupChangePolicy: 'always' },
    });
    await waitFor('the record to have it', () => recordOf(volume).policies.class.fsGroupChangePolicy);
    expect(await describe()).toBe('2000 660');
  },
);

test.concurrent.for([
  [
    'ext4',
    'node1',
    'bsdgroups,auto_da_alloc=0,stripe=8,max_batch_time=100,journal_ioprio=2,resuid=7,nombcache,data_err=abort,check=none,init_itable=5',
    ['grpid', 'noauto_da_alloc', 'stripe=8', 'max_batch_time=100', 'resuid=7', 'data_err=abort'],
  ],
  [
    'ext4',
    'node2',
    'prjquota,minixdf,noblock_validity,max_dir_size_kb=64,nojournal_checksum,dax=never',
    ['prjquota', 'minixdf', 'noblock_validity'],
  ],
  [
    'xfs',
    'node1',
    'uquota,gqnoenforce,pquota,sysvgroups,filestreams,attr2',
    ['usrquota', 'gqnoenforce', 'prjquota', 'filestreams'],
  ],
])('%s on %s takes options as its manual page spells them', async ([fsType, node, options, shown]) => {
  const volume = await makeVolume(await makeClass({ fsType }, { mountOptions: [options] }));
  expect((await inVolume(node, volume, 'touch file; findmnt -no OPTIONS .')).split(/[,\n]/)).toEqual(
    expect.arrayContaining(shown),
  );
  if (fsType === 'ext4') expect(await damageIn(volume)).toBe('');
});

test.concurrent.for([
  ['prjquota', 'prjquota'],
  ['uqnoenforce', 'noatime'],
])('a ReadOnlyMany clone of a running xfs volume with %s mounts with %s', async ([had, has]) => {
  const xfs = (option) => makeClass({ fsType: 'xfs' }, { mountOptions: [option] });
  const original = await makeVolume(await xfs(had));
  const path = await mount('node1', original);
  await sh('node1', 'echo hello >"$1/file"', path);
  const clone = await makeVolume(await xfs(has), '1Gi', {
    ...cloneOf(original),
    accessModes: ['ReadOnlyMany'],
  });
  for (const node of nodeNames) expect(await inVolume(node, clone, 'cat file')).toBe('hello');
  await unmount('node1', path);
});

test.concurrent(
  'a clone of an image with 1,500 extents moves only its data',
  { tags: ['long'] },
  async (context) => {
    const server = await ownServer(context);
    const volume = await makeVolume(await makeClass({ volumePlugin: 'csi' }, { server }), '2Gi', {
      volumeMode: 'Block',
    });
    const image = openSync(imageOf(volume), 'r+');
    for (let index = 0; index < 1500; index++)
      writeSync(image, randomBytes(4096), 0, 4096, index * MiB + 8192);
    closeSync(image);
    const { node } = await theController();
    const before = await bytesReadBy(node, server);
    const clone = await makeVolume(await makeClass({ volumePlugin: 'csi' }, { server }), '2Gi', {
      volumeMode: 'Block',
      ...cloneOf(volume),
    });
    expect(((await bytesReadBy(node, server)) - before) / MiB).toBeLessThan(16);
    expect(await digestOf(clone)).toBe(await digestOf(volume));
  },
);

test.concurrent('a size with no unit is refused, and the event suggests one', async () => {
  const storageClass = await makeClass();
  const claim = await makeClaim(storageClass, '10');
  await eventOf(claim, /storage "10" means 10 bytes.* Did you mean 10Gi\?/);
  expect(existsSync(storageClass.dir)).toBe(false);
  await withdraw(claim);
});

test.concurrent("a mount that waits for another node's pod names strategy: Recreate", async () => {
  const volume = await makeVolume(await makeClass(), '16Mi');
  const path = await mount('node1', volume);
  expect((await tryMount('node2', volume)).message).toMatch(/in use by node1.* strategy: Recreate/);
  await unmount('node1', path);
});

test.concurrent('a snapshot does not say that it waits for an earlier copy when there is none', async () => {
  const volume = await makeVolume(await makeClass(), '16Mi');
  const path = await mount('node1', volume);
  const said = new Set();
  const copies = `${dirname(volume.dir)}/.loopnas-copies`;
  const listen = setInterval(async () => {
    for (const name of await readdir(copies, { recursive: true }).catch(() => []))
      if (!name.endsWith('.img'))
        said.add(/"activity":"(.*?)"/.exec(await readFile(`${copies}/${name}`, 'utf8').catch(() => ''))?.[1]);
  }, 5);
  await snapshot(volume).finally(() => clearInterval(listen));
  expect([...said]).toContain('starting the copy');
  expect([...said].join()).not.toContain('earlier copy');
  await unmount('node1', path);
});

test.concurrent.for([true, false])(
  'allocation: full on a btrfs that compresses (%s) promises only what it got',
  async (compresses, context) => {
    const server = await ownServer(context, { sizeMiB: 256, btrfs: true, compresses });
    const storageClass = await makeClass({ allocation: 'full' }, { server });
    const freeMiB = () => (statfsSync(server.shareDir).bavail * 4096) / MiB;
    const before = freeMiB();
    const claim = await makeClaim(storageClass, '32Mi');
    if (compresses)
      await eventOf(claim, /^ProvisioningFailed: parameter allocation is "full", but .* compresses/);
    else {
      await bound(claim, storageClass);
      await execa('sync', ['-f', server.shareDir]);
      expect(before - freeMiB()).toBeGreaterThanOrEqual(32);
    }
    await withdraw(claim);
  },
);

test.concurrent("an error in a pod's own ext4 on a raw block volume does not stop the volume", async () => {
  const volume = await makeVolume(await makeClass({ volumePlugin: 'csi' }), '16Mi', { volumeMode: 'Block' });
  await execa('mkfs.ext4', ['-qF', '-E', 'nodiscard', imageOf(volume)]);
  const csi = csiOf('node1');
  const [used, inner] = [await csi.use(volume), newTarget()];
  const script = `device=$(basename $(realpath /sys/dev/block/$(stat -c %Hr:%Lr "$1")))
    mkdir "$2"; mount /dev/$device "$2"; echo test >/sys/fs/ext4/$device/trigger_fs_error
    until [ $(cat /sys/fs/ext4/$device/errors_count) = 1 ]; do sleep 0.1; done`;
  await sh('node1', script, used.path, inner);
  // A further pod gets the volume only after a fresh look at its health.
  const further = { ...used.request, targetPath: newTarget() };
  await expect(csi.NodePublishVolume(further)).resolves.toEqual({});
  await sh('node1', 'umount "$1"', inner);
  await csi.NodeUnpublishVolume(further);
  await used.end();
});

test('a new xfs volume has no feature that Linux 5.15 lacks', async () => {
  const volume = await makeVolume(await makeClass({ fsType: 'xfs' }), '300Mi');
  const { stdout } = await execa('xfs_db', [
    '-r',
    '-c',
    'sb 0',
    '-c',
    'print features_ro_compat features_incompat',
    imageOf(volume),
  ]);
  // finobt, reflink and inobtcount; ftype, sparse inodes and bigtime.
  expect(stdout).toBe('features_ro_compat = 0xd\nfeatures_incompat = 0xb');
});
