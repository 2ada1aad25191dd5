// The latest release makes and mounts volumes, and today's code takes its place. cluster/install has the same with pods.
import { expect, test } from 'vitest';
import { ensureBundle } from '../../lab/artefacts/bundle.ts';
import { ensureRelease } from '../../lab/artefacts/releases.ts';
import { waitFor } from '../../lab/index.ts';
import { deployServices } from '../../lab/services/deploy.ts';
import { csiOf } from '../../support/csi.ts';
import {
  expandTo,
  inVolume,
  noTracesOf,
  otherThan,
  sh,
  sizeOf,
  tryMount,
  unmount,
} from '../../support/nodes.ts';
import { trashOf } from '../../support/lives.ts';
import { snapshot, trySnapshot } from '../../support/snapshots.ts';
import {
  damageIn,
  deleteVolume,
  GiB,
  makeClass,
  makeEncryptedClass,
  makeVolume,
  namesIn,
} from '../../support/storage.ts';
import { holdAndWrite } from '../../support/takeover.ts';
import { agentOn, workloadPid } from '../../support/workloads.ts';
import { stepsFound } from '../../support/writer.ts';

const usual = { keepDeleted: undefined };

test('volumes and snapshots of the latest release go through an upgrade under load, then grow, roll back and go', async () => {
  await deployServices(await ensureBundle(await ensureRelease('latest')));
  const classes = { node1: await makeClass(usual), node2: await makeEncryptedClass(usual) };
  const users = await Promise.all(
    Object.entries(classes).map(async ([node, storageClass]) => {
      const volume = await makeVolume(storageClass, '64Mi');
      const held = await holdAndWrite(node, volume);
      await snapshot(volume, 'released');
      return { node, storageClass, ...held, pid: await workloadPid(await agentOn(node)) };
    }),
  );
  const viaCsi = await makeVolume(await makeClass({ ...usual, volumePlugin: 'csi' }), '16Mi');
  const use = await csiOf('node1').use(viaCsi);

  await deployServices(await ensureBundle());

  await Promise.all(
    users.map(async ({ node, storageClass, volume, path, writer, pid }) => {
      expect(await workloadPid(await agentOn(node)), 'the agent was replaced').not.toBe(pid);
      await writer.advance();
      expect((await tryMount(otherThan(node), volume)).message).toContain(`in use by ${node}`);
      await sh(node, 'touch "$1/later"', path);
      expect(await expandTo(node, path, GiB / 4)).toEqual({ status: 'Success' });
      expect((await sizeOf(node, path)).bytes).toBeGreaterThan(0.2 * GiB);
      expect(await writer.stop()).toBe('');
      expect((await stepsFound(node, path, writer))[0]).toBe(writer.acknowledged);
      await unmount(node, path);
      await noTracesOf(node, storageClass, volume);
      expect(await damageIn(volume)).toBe('');

      expect(await trySnapshot('rollback', volume, 'released')).toMatchObject({ exitCode: 0 });
      expect(await inVolume(node, volume, 'ls')).toBe(writer.name);
      await deleteVolume(volume);
      expect(namesIn(volume.dir)).toEqual([]);
      expect(await trashOf(storageClass)).toMatchObject([{ pvName: volume.pv.metadata.name }]);
    }),
  );
  await waitFor('the new CSI socket', () => use.end().then(() => true));
  expect(namesIn(viaCsi.dir)).toEqual(['disk-0.img', 'volume.json']);
});
