import { status as codes } from '@grpc/grpc-js';
import { beforeAll, expect, test } from 'vitest';
import { waitFor } from '../../lab/index.ts';
import { create, eventOf, get, named, patch, remove, until } from '../../support/api.ts';
import { startBeside } from '../../support/beside.ts';
import { capabilityOf, csiOf } from '../../support/csi.ts';
import { withdraw } from '../../support/lives.ts';
import { inVolume, mount, sh, unmount } from '../../support/nodes.ts';
import {
  installSnapshotApi,
  makeSnapshotObject,
  makeVolumeSnapshot,
  volumeHandleOf,
} from '../../support/snapshot-api.ts';
import {
  copyBegun,
  expectDatabaseIn,
  fillOnServer,
  snapshot,
  snapshotsOf,
  startDatabase,
} from '../../support/snapshots.ts';
import {
  bound,
  claimSpec,
  deleteVolume,
  GiB,
  login,
  makeClaim,
  makeClass,
  makeSecret,
  makeVolume,
  MiB,
  namesIn,
  ownServer,
  unique,
  usingSecret,
} from '../../support/storage.ts';
import { loopnas } from '../../support/workloads.ts';

// The controller has been running without them.
beforeAll(installSnapshotApi);

test.concurrent("Velero's sequence works on a running volume", { tags: ['long'] }, async (context) => {
  const node = 'node1';
  const server = await ownServer(context);
  const storageClass = await makeClass({ volumePlugin: 'csi' }, { server });
  const volume = await makeVolume(storageClass);
  await fillOnServer(volume, 200);
  const path = await mount(node, volume);
  const database = startDatabase(node, path);
  await database.advance();
  const [commits, askedMs] = [database.acknowledged, Date.now()];

  const first = await makeVolumeSnapshot(volumeHandleOf(volume));
  await copyBegun(volume);
  await server.freeze();
  expect(snapshotsOf(volume)).toEqual([]);
  await eventOf(first.content, /CreatingSnapshot: still/);
  expect((await get(first.content)).status?.readyToUse).toBeFalsy();
  await server.thaw();
  const { status, metadata } = await first.ready();
  expect(status).toMatchObject({ readyToUse: true, restoreSize: GiB });
  expect(Math.abs(status.creationTime / 1e6 - askedMs)).toBeLessThan(60_000);
  expect(await database.stop()).toBe('');
  await unmount(node, path);
  await deleteVolume(volume);
  await remove(storageClass.object);

  const namespace = unique('velero');
  await create({ apiVersion: 'v1', ...named('Namespace', namespace) });
  const { snapshotHandle } = status;
  const second = await makeVolumeSnapshot(
    { snapshotHandle },
    { namespace, annotations: metadata.annotations },
  );
  expect((await second.ready()).status).toEqual(status);
  await patch(first.content, { spec: { deletionPolicy: 'Retain' } });
  await first.remove();
  expect(snapshotsOf(volume)).toEqual([first.name]);

  const backupClass = await makeClass({ volumePlugin: 'csi' });
  const claim = await create({
    apiVersion: 'v1',
    ...named('PersistentVolumeClaim', 'backup', namespace),
    spec: {
      ...claimSpec(backupClass, String(status.restoreSize)),
      accessModes: ['ReadOnlyMany'],
      ...second.dataSource,
    },
  });
  const restored = await bound(claim, backupClass);
  await expectDatabaseIn(restored, commits);
  expect(await inVolume(node, restored, 'ls filler', { readOnly: true })).toBe('filler');
  await second.remove();
  expect(namesIn(storageClass.dir)).toEqual([]);
  await remove(named('Namespace', namespace));
});

test.concurrent(
  'a content for a snapshot from the command line needs only its handle, and guards its mode and its namespace',
  async () => {
    const storageClass = await makeClass({ volumePlugin: 'csi' });
    const volume = await makeVolume(storageClass, '16Mi');
    await inVolume('node1', volume, 'echo hello > file');
    await snapshot(volume);
    const [{ handle }] = JSON.parse(
      (await loopnas(['snapshot', 'ls', storageClass.name, '-o', 'json'])).stdout,
    );
    const adopted = await makeVolumeSnapshot({ snapshotHandle: handle });
    const pending = await makeClaim(storageClass, '16Mi', adopted.dataSource);
    await eventOf(pending, /waits for its dataSource/);
    await adopted.ready();
    expect(await inVolume('node1', await bound(pending, storageClass), 'cat file')).toBe('hello');

    const block = await makeClaim(storageClass, '16Mi', { ...adopted.dataSource, volumeMode: 'Block' });
    await eventOf(block, /the snapshot has volumeMode Filesystem/);
    const annotations = { 'snapshot.storage.kubernetes.io/allow-volume-mode-change': 'true' };
    await patch(adopted.content, { metadata: { annotations } });
    await bound(block, storageClass);

    await patch(adopted.content, { spec: { volumeSnapshotRef: { namespace: 'other' } } });
    const stranger = await makeClaim(storageClass, '16Mi', adopted.dataSource);
    await eventOf(stranger, /is bound to another one/);
    await remove(stranger);
    await adopted.remove();
    expect(snapshotsOf(volume)).toEqual([]);
  },
);

test.concurrent(
  "what cannot be served has its cause in the content's status, and can be deleted",
  async () => {
    const directory = await makeVolume(await makeClass({ volumePlugin: 'csi', volumeType: 'directory' }));
    const name = unique('class');
    await makeSnapshotObject(
      'VolumeSnapshotClass',
      { name },
      { driver: 'loopnas', parameters: { type: 'bak' } },
    );
    for (const [source, spec, cause] of [
      [volumeHandleOf(directory), {}, /only image volumes have snapshots/],
      [volumeHandleOf(directory), { volumeSnapshotClassName: name }, /has the parameter "type"/],
      [{ volumeHandle: 'other' }, {}, /no PV of loopnas has the volumeHandle "other"/],
      [{ snapshotHandle: 'other' }, {}, /no snapshot with the handle "other"/],
    ]) {
      const refused = await makeVolumeSnapshot(source, spec);
      const { status } = await until(refused.content, 'to fail', (content) => content.status?.error);
      expect(status).toEqual({
        readyToUse: false,
        error: { time: expect.any(String), message: expect.stringMatching(cause) },
      });
      await refused.remove();
    }
  },
);

test.concurrent(
  'the CSI Controller service makes, restores and deletes a snapshot, each call twice',
  async (context) => {
    const socket = `/var/lib/kubelet/loopnas-test/${unique('csi')}/csi.sock`;
    const controller = await startBeside('node2', [
      'loopnas',
      'controller',
      `--csi-endpoint=unix://${socket}`,
      '--no-watch',
    ]);
    context.onTestFinished(() => controller.signal('TERM'));
    const csi = csiOf('node2', socket);
    await waitFor('the socket', () => csi.Probe());
    const { source, dir } = await makeClass();
    const makeCsiVolume = async (fields = {}) => {
      const request = {
        name: unique('v'),
        parameters: { source },
        secrets: login,
        volumeCapabilities: [capabilityOf()],
      };
      return (await csi.CreateVolume({ ...request, ...fields })).volume;
    };
    const capacityRange = { requiredBytes: 20 * MiB };
    const [volume, other] = [await makeCsiVolume({ capacityRange }), await makeCsiVolume({ capacityRange })];
    const use = await csiOf('node1').use({ volumeId: volume.volumeId });
    await sh('node1', 'echo hello > "$1/file"', use.path);

    const request = { name: 'Any name/at all', sourceVolumeId: volume.volumeId, secrets: login };
    const { snapshot: made } = await csi.CreateSnapshot(request);
    expect(made).toMatchObject({ sizeBytes: 20 * MiB, sourceVolumeId: volume.volumeId, readyToUse: true });
    expect((await csi.CreateSnapshot(request)).snapshot).toEqual(made);
    await expect(csi.CreateSnapshot({ ...request, sourceVolumeId: other.volumeId })).rejects.toMatchObject({
      code: codes.ALREADY_EXISTS,
    });
    await use.end();

    const { snapshotId } = made;
    const restored = await makeCsiVolume({ volumeContentSource: { snapshot: { snapshotId } } });
    expect(restored).toMatchObject({ capacityBytes: 20 * MiB, contentSource: { snapshot: { snapshotId } } });
    const again = await csiOf('node1').use({ volumeId: restored.volumeId });
    expect(await sh('node1', 'cat "$1/file"', again.path)).toBe('hello');
    await again.end();
    for (const id of [snapshotId, snapshotId, 'never-made'])
      await csi.DeleteSnapshot({ snapshotId: id, secrets: login });
    expect(namesIn(dir).filter((name) => name.startsWith('.'))).toEqual([]);
  },
);

test.concurrent("a VolumeSnapshot is deleted though its namespace's Secret went first", async () => {
  const secret = await makeSecret(login);
  const volume = await makeVolume(await makeClass({ volumePlugin: 'csi', ...usingSecret(secret) }), '16Mi');
  const taken = await makeVolumeSnapshot(volumeHandleOf(volume));
  const { metadata } = await taken.ready();
  await until(named('Secret', `loopnas-sealed-${metadata.uid}`, 'loopnas'), 'to be kept', () => true);
  await withdraw(secret);
  await taken.remove();
  expect(snapshotsOf(volume)).toEqual([]);
});
