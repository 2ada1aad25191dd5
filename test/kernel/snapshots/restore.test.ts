// @module-tag long
import { closeSync, openSync, readSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { exec, nodeNames, waitFor } from '../../lab/index.ts';
import { create, eventOf, gone, named, patch, remove } from '../../support/api.ts';
import { csiOf } from '../../support/csi.ts';
import { inVolume, mount, otherThan, sh, sizeOf, unmount } from '../../support/nodes.ts';
import {
  claimFrom,
  nameOf,
  noCopyLeftOn,
  snapshot,
  snapshotsOf,
  trySnapshot,
} from '../../support/snapshots.ts';
import {
  bound,
  claimSpec,
  damageIn,
  deleteVolume,
  GiB,
  imageOf,
  makeClass,
  makeVolume,
  MiB,
  ownServer,
  unique,
} from '../../support/storage.ts';
import { loopnas } from '../../support/workloads.ts';
import { startWriter, stepsFound } from '../../support/writer.ts';

const restore = async (storageClass, text, spec?) =>
  bound(await claimFrom(storageClass, text, spec), storageClass);

test.concurrent(
  'a snapshot is restored at its size, larger, on another share, for many readers, and once its claim is gone',
  async (context) => {
    const node = 'node1';
    const elsewhere = await makeClass({ volumePlugin: 'csi' }, { server: await ownServer(context) });
    const storageClass = await makeClass({ subDir: '${pvc.metadata.namespace}/${pvc.metadata.name}' });
    const volume = await makeVolume(storageClass);
    const path = await mount(node, volume);
    // With no fsync.
    await sh(node, 'echo before > "$1/file"', path);
    const text = nameOf(volume, await snapshot(volume));
    await sh(node, 'echo after > "$1/file"', path);

    expect(await inVolume(node, await restore(storageClass, text), 'cat file')).toBe('before');
    const larger = await mount(node, await restore(elsewhere, text, { size: '3Gi' }));
    expect(await sh(node, 'cat "$1/file"', larger)).toBe('before');
    expect((await sizeOf(node, larger)).bytes).toBeGreaterThan(2.9 * GiB);
    await unmount(node, larger);
    const small = await claimFrom(storageClass, text, { size: '100Mi' });
    await eventOf(small, /cannot be smaller than its snapshot: ask for at least 1Gi/);
    await remove(small);

    const shared = await restore(storageClass, text, { accessModes: ['ReadOnlyMany'] });
    const first = await mount(node, shared, { readOnly: true });
    expect(await inVolume(otherThan(node), shared, 'cat file', { readOnly: true })).toBe('before');
    await unmount(node, first);

    await unmount(node, path);
    await deleteVolume(volume);
    expect(await inVolume(node, await restore(elsewhere, text), 'cat file')).toBe('before');
  },
);

test.concurrent.for(nodeNames)(
  'a snapshot of a busy xfs on %s is clean, and mounts beside its source',
  async (node) => {
    const storageClass = await makeClass({ fsType: 'xfs' });
    const volume = await makeVolume(storageClass);
    const path = await mount(node, volume);
    const writer = startWriter(node, path);
    await writer.advance();
    const steps = writer.acknowledged;
    const copy = await snapshot(volume);
    await execa('xfs_repair', ['-n', '-f', imageOf(copy)]);

    const beside = await mount(node, await restore(storageClass, nameOf(volume, copy)));
    expect((await stepsFound(node, beside, writer))[0]).toBeGreaterThanOrEqual(steps);
    await writer.advance();
    expect(await writer.stop()).toBe('');
    for (const mounted of [path, beside]) await unmount(node, mounted);
  },
);

const SLOTS = 128;
// Writes its step's number to one slot after another, round and round.
const ROUNDS = String.raw`
import mmap, os, select, sys
fd, page, step = os.open(sys.argv[1], os.O_WRONLY | os.O_DIRECT), mmap.mmap(-1, 4096), 0
while not select.select([0], [], [], 0)[0]:
    step += 1
    page[:4] = step.to_bytes(4, 'little')
    os.pwrite(fd, page, step * 37 % ${SLOTS} << 20)
    print(step, flush=True)`;

test.concurrent.for(nodeNames)(
  'a snapshot of a raw block volume on %s is of one instant, and is restored',
  async (node) => {
    const storageClass = await makeClass({ volumePlugin: 'csi' });
    const volume = await makeVolume(storageClass, `${SLOTS}Mi`, { volumeMode: 'Block' });
    await execa('dd', ['if=/dev/zero', `of=${imageOf(volume)}`, 'bs=1M', `count=${SLOTS}`, 'conv=notrunc']);
    const use = await csiOf(node).use(volume);
    const writer = exec(node, ['python3', '-c', ROUNDS, use.path], { reject: false });
    let acknowledged = 0;
    createInterface(writer.stdout).on('line', (line) => (acknowledged = Number(line)));
    await waitFor('a full round', () => acknowledged > SLOTS);
    const before = acknowledged;
    const copy = await snapshot(volume);
    const after = acknowledged;
    await noCopyLeftOn(node, use.path);
    writer.stdin.end();
    expect(await writer).toMatchObject({ exitCode: 0, stderr: '' });
    await use.end();

    const fd = openSync(imageOf(copy), 'r');
    const steps = Array.from({ length: SLOTS }, (_, slot) => {
      const word = Buffer.alloc(4);
      readSync(fd, word, 0, 4, slot * MiB);
      return word.readUInt32LE();
    }).sort((a, b) => a - b);
    closeSync(fd);
    expect(steps).toEqual(steps.map((_, index) => steps[0] + index));
    expect(steps.at(-1)).toBeGreaterThanOrEqual(before);
    expect(after, 'writes went on during the copy').toBeGreaterThan(steps.at(-1) + 10);

    const restored = await restore(storageClass, nameOf(volume, copy), {
      size: `${SLOTS}Mi`,
      volumeMode: 'Block',
    });
    await execa('cmp', [imageOf(copy), imageOf(restored)]);
    const wrongMode = await claimFrom(storageClass, nameOf(volume, copy));
    await eventOf(wrongMode, /the snapshot has volumeMode Block/);
    await remove(wrongMode);
  },
);

test.concurrent(
  'a claim gets no snapshot of another namespace, nor unasked one of an earlier namespace of its name',
  async () => {
    const storageClass = await makeClass();
    const namespace = unique('tenant');
    const makeNamespace = () => create({ apiVersion: 'v1', ...named('Namespace', namespace) });
    const first = await makeNamespace();
    const claim = await create({
      apiVersion: 'v1',
      ...named('PersistentVolumeClaim', 'secrets', namespace),
      spec: claimSpec(storageClass, '16Mi'),
    });
    const volume = await bound(claim, storageClass);
    await snapshot(volume, 'nightly');

    for (const [text, refusal] of [
      ['secrets/nightly', /this namespace has none/],
      [`${namespace}/secrets/nightly`, /write it as CLAIM\/NAME/],
    ]) {
      const stranger = await claimFrom(storageClass, text);
      await eventOf(stranger, refusal);
      await remove(stranger);
    }

    await remove(first);
    await Promise.all([gone(first), gone(volume.pv)]);
    const second = await makeNamespace();
    const heir = await claimFrom(storageClass, 'secrets/nightly', { namespace });
    await eventOf(heir, /from before this namespace was made.*inherit-snapshots=true/);
    await patch(second, { metadata: { annotations: { 'loopnas/inherit-snapshots': 'true' } } });
    expect(await damageIn(await bound(heir, storageClass))).toBe('');
    await remove(second);
  },
);

test.concurrent('a directory volume and a name that leaves the folder are refused', async () => {
  const images = await makeClass();
  const [image, directory] = await Promise.all([
    makeVolume(images, '16Mi'),
    makeVolume(await makeClass({ volumeType: 'directory' })),
  ]);
  expect((await trySnapshot('create', directory, 'a')).stderr).toContain('only image volumes have snapshots');
  expect((await trySnapshot('create', image, '../a')).stderr).toContain(`the snapshot's name is "../a"`);
  expect(snapshotsOf(image)).toEqual([]);
  const claim = await claimFrom(images, `${directory.claim.metadata.name}/a`);
  await eventOf(claim, /only image volumes have snapshots/);
  await remove(claim);
  expect((await loopnas(['snapshot', 'ls', images.name, 'default/none'])).stderr).toContain(
    'no volume is or was called',
  );
});
