// What other people's backup tools need of a VolumeSnapshot and of a claim.
import { beforeAll, expect, test } from 'vitest';
import { waitFor } from '../../lab/index.ts';
import { api, create, eventOf, get, named, remove, until } from '../../support/api.ts';
import { claimWith, makeNamespace, volumeWith } from '../../support/lives.ts';
import { inVolume, mount, sh, unmount } from '../../support/nodes.ts';
import { installSnapshotApi, makeVolumeSnapshot, volumeHandleOf } from '../../support/snapshot-api.ts';
import { copiesBeside, fillOnServer, snapshotOf, snapshotsOf, withFilesOf } from '../../support/snapshots.ts';
import {
  bound,
  kubeletSettings,
  makeClass,
  makeSecret,
  makeVolume,
  ownServer,
  unique,
} from '../../support/storage.ts';
import { agentOn, agentReady, workloadPid } from '../../support/workloads.ts';
import { readFileSync } from 'node:fs';

beforeAll(installSnapshotApi);

test('a VolumeSnapshot has its handle and its time at the instant, and a copy that then fails is never repeated', async (context) => {
  const server = await ownServer(context);
  const volume = await makeVolume(await makeClass({ volumePlugin: 'csi' }, { server }));
  await fillOnServer(volume, 400);
  const path = await mount('node1', volume);
  const pid = await workloadPid(await agentOn('node1'));
  const endTrace = () => sh('node1', 'pkill -9 -f "^strace .* -p $1$" || true; rm -f /run/slowing', pid);
  context.onTestFinished(endTrace);
  const write = (text) =>
    sh('node1', 'echo "$2" | dd of="$1/file" conv=notrunc,fsync status=none', path, text);
  /** The agent is slowed down, so that its copy is sure to outlast the news of the instant. */
  const takeSlowly = async () => {
    const slowing = sh(
      'node1',
      'strace -f -o/dev/null -etrace=copy_file_range -einject=copy_file_range:delay_enter=20s -p "$1" 2>/run/slowing || true',
      pid,
    );
    await waitFor('the trace', () => sh('node1', 'grep attached /run/slowing'));
    const taken = await makeVolumeSnapshot(volumeHandleOf(volume));
    const { status } = await until(
      taken.content,
      'to have a time',
      (content) => content.status?.creationTime,
    );
    expect(status).toMatchObject({ readyToUse: false, snapshotHandle: expect.any(String) });
    expect(snapshotsOf(volume)).not.toContain(taken.name);
    const hurry = () => endTrace().then(() => slowing);
    return { taken, status, hurry };
  };

  await write('frozen');
  const first = await takeSlowly();
  await write('thawed');
  await first.hurry();
  expect((await first.taken.ready()).status).toEqual({ ...first.status, readyToUse: true });
  expect(
    await withFilesOf(snapshotOf(volume, first.taken.name), ['file'], (folder) =>
      readFileSync(`${folder}/file`, 'utf8'),
    ),
  ).toBe('frozen\n');

  const second = await takeSlowly();
  await sh('node1', 'kill -9 "$1"', pid);
  await second.hurry();
  const { status } = await until(second.taken.content, 'to fail for good', (content) =>
    /is not repeated/.test(content.status.error?.message),
  );
  expect(status).toMatchObject({ readyToUse: false, creationTime: second.status.creationTime });
  expect(status.error.message).toContain('agent was restarted');
  await second.taken.remove();
  await waitFor('the half copy to go', () => copiesBeside(volume).length === 0);
  expect(snapshotsOf(volume)).toEqual([first.taken.name]);
  await agentReady('node1');
  await unmount('node1', path);
});

test("Velero's claims in its own namespace get the passphrase of the application's, and no other claim does", async (context) => {
  const [app, velero] = (await Promise.all([makeNamespace(), makeNamespace()])).map(
    ({ metadata }) => metadata.name,
  );
  await makeSecret({ encryptionKey: 'of the application' }, 'Opaque', 'luks', app);
  const storageClass = await makeClass({
    volumePlugin: 'csi',
    encrypted: 'true',
    encryptionSecret: '${pvc.metadata.namespace}/luks',
  });
  const size = { resources: { requests: { storage: '32Mi' } } };
  const volume = await volumeWith(storageClass, { namespace: app }, size);
  await inVolume('node1', volume, 'echo hello > file', await kubeletSettings(volume));
  const { status, metadata } = await (
    await makeVolumeSnapshot(volumeHandleOf(volume), { namespace: app })
  ).ready();
  const exposed = await makeVolumeSnapshot(
    { snapshotHandle: status.snapshotHandle },
    { namespace: velero, annotations: metadata.annotations },
  );
  await exposed.ready();

  // The owner must exist, or the cluster would collect its claim.
  const group = '/apis/velero.io/v2alpha1';
  const schema = { openAPIV3Schema: { type: 'object', 'x-kubernetes-preserve-unknown-fields': true } };
  const definition = await create({
    apiVersion: 'apiextensions.k8s.io/v1',
    ...named('CustomResourceDefinition', 'datadownloads.velero.io'),
    spec: {
      group: 'velero.io',
      scope: 'Namespaced',
      names: { kind: 'DataDownload', plural: 'datadownloads' },
      versions: [{ name: 'v2alpha1', served: true, storage: true, schema }],
    },
  });
  context.onTestFinished(() => remove(definition));
  const ownedBy = async (pvc) => {
    const body = {
      apiVersion: 'velero.io/v2alpha1',
      kind: 'DataDownload',
      metadata: { name: unique('job') },
      spec: { targetVolume: { namespace: app, pvc } },
    };
    const {
      apiVersion,
      kind,
      metadata: { name, uid },
    } = await waitFor('the CRD', () => api('POST', `${group}/namespaces/${velero}/datadownloads`, body));
    return { namespace: velero, ownerReferences: [{ apiVersion, kind, name, uid, controller: true }] };
  };

  const copy = await volumeWith(storageClass, await ownedBy('none'), { ...size, ...exposed.dataSource });
  expect(await inVolume('node2', copy, 'cat file', await kubeletSettings(copy))).toBe('hello');

  const selector = { matchLabels: { 'velero.io/dynamic-pv-restore': 'x' } };
  const target = await claimWith(storageClass, { namespace: app }, { selector });
  const filled = await bound(
    await claimWith(storageClass, await ownedBy(target.metadata.name), size),
    storageClass,
  );
  expect(filled.pv.metadata.annotations['loopnas/encryption-secret']).toBe(`${app}/luks`);

  const impostor = await claimWith(storageClass, await ownedBy(volume.claim.metadata.name), size);
  await eventOf(impostor, new RegExp(`Secret ${velero}/luks does not exist`));
  expect((await get(impostor)).status.phase).toBe('Pending');
  await Promise.all([impostor, target].map((claim) => remove(claim)));
});
