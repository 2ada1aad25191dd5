import { renameSync } from 'node:fs';
import { expect, test } from 'vitest';
import { eventOf, gone, remove } from '../../support/api.ts';
import { csiOf } from '../../support/csi.ts';
import { inVolume, mount, sh, sizeOf, unmount } from '../../support/nodes.ts';
import { snapshot, snapshotsOf, trySnapshot } from '../../support/snapshots.ts';
import { bound, digestOf, makeClaim, makeClass, makeVolume, MiB, recordOf } from '../../support/storage.ts';

const subDir = '${pvc.metadata.namespace}/${pvc.metadata.name}';
const reusing = { subDir, onExisting: 'reuse' };
const retained = { reclaimPolicy: 'Retain' };
const claimAgain = (storageClass, { claim }, size = '16Mi', spec = {}) =>
  makeClaim(storageClass, size, spec, claim.metadata.name);
const withdraw = (object) => remove(object).then(() => gone(object));

test.concurrent.for([
  ['flex', 'node1'],
  ['csi', 'node2'],
])(
  'through %s, the same claim in a cluster that has lost its PV finds its data, grown, and its snapshots',
  async ([volumePlugin, node]) => {
    const storageClass = await makeClass({ ...reusing, volumePlugin }, retained);
    const first = await makeVolume(storageClass, '64Mi');
    await inVolume(node, first, 'echo photos > file');
    await snapshot(first, 'early');
    await withdraw(first.claim);
    const again = await claimAgain(storageClass, first, '256Mi');
    await eventOf(again, new RegExp(`still belongs to the PV ${first.pv.metadata.name}`));
    expect(recordOf(first).pvName).toBe(first.pv.metadata.name);
    await withdraw(first.pv);

    const second = await bound(again, storageClass);
    const use = volumePlugin === 'csi' && (await csiOf(node).use(second));
    const path = use ? use.path : await mount(node, second);
    expect(await sh(node, 'cat "$1/file"', path)).toBe('photos');
    expect((await sizeOf(node, path)).bytes).toBeGreaterThan(230 * MiB);
    await (use ? use.end() : unmount(node, path));
    expect([snapshotsOf(first), snapshotsOf(second)]).toEqual([[], ['early']]);
    expect(await trySnapshot('rollback', second, 'early')).toMatchObject({ exitCode: 0 });
  },
);

test.concurrent(
  'an image is not taken unasked, from a node, for another claim, from an archive or as another kind',
  { tags: ['long'] },
  async () => {
    const storageClass = await makeClass(reusing, retained);
    const like = (parameters) => makeClass({ source: storageClass.source, ...parameters });
    const volume = await makeVolume(storageClass, '16Mi');
    for (const object of [volume.claim, volume.pv]) await withdraw(object);
    const expectRefusal = async (claim, pattern) => {
      await eventOf(claim, pattern);
      await withdraw(claim);
      expect(recordOf(volume).pvName).toBe(volume.pv.metadata.name);
    };

    const path = await mount('node2', volume);
    await expectRefusal(await claimAgain(storageClass, volume), /in use by node2/);
    await unmount('node2', path);
    const before = await digestOf(volume);
    await expectRefusal(await claimAgain(await like({ subDir }), volume), /set onExisting: reuse/);
    await expectRefusal(
      await makeClaim(await like({ ...reusing, subDir: volume.options.subDir })),
      /belongs to the volume/,
    );
    const block = await claimAgain(await like({ ...reusing, volumePlugin: 'csi' }), volume, '16Mi', {
      volumeMode: 'Block',
    });
    await expectRefusal(block, /had volumeMode Filesystem/);
    renameSync(volume.dir, (volume.dir = `${storageClass.dir}/archived-old`));
    await expectRefusal(
      await claimAgain(await like({ ...reusing, subDir: 'archived-old' }), volume),
      /as an archive is/,
    );
    expect(await digestOf(volume)).toBe(before);
  },
);
