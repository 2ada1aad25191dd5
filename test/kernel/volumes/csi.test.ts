import { status } from '@grpc/grpc-js';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { waitFor } from '../../lab/index.ts';
import { startBeside } from '../../support/beside.ts';
import { capabilityOf, csiOf } from '../../support/csi.ts';
import {
  inVolume,
  mount,
  newTarget,
  noTracesOf,
  pairs,
  sh,
  sizeOf,
  tryMount,
  unmount,
} from '../../support/nodes.ts';
import { GiB, login, makeClass, makeVolume, MiB, namesIn, ownServer, unique } from '../../support/storage.ts';
import { trashOf } from '../../support/lives.ts';

const codeOf = (call) =>
  call.then(
    () => 'OK',
    (error) => status[error.code],
  );

test.concurrent.for(pairs)(
  'flex on $holder and CSI on $other share a volume, one at a time',
  { tags: ['long'] },
  async ({ holder, other }) => {
    const volume = await makeVolume(await makeClass(), '16Mi');
    const path = await mount(holder, volume);
    await sh(holder, 'echo flex > "$1/file"', path);
    await expect(csiOf(other).use(volume)).rejects.toMatchObject({
      code: status.FAILED_PRECONDITION,
      details: expect.stringContaining(holder),
    });
    await unmount(holder, path);
    const use = await csiOf(other).use(volume);
    await sh(other, 'echo csi >> "$1/file"', use.path);
    expect((await tryMount(holder, volume)).message).toContain(`in use by ${other}`);
    await use.end();
    expect(await inVolume(holder, volume, 'cat file')).toBe('flex\ncsi');
  },
);

test.concurrent(
  'the Node service is idempotent, honours the capability, and unstages one volume of several',
  async () => {
    const csi = csiOf('node1');
    const storageClass = await makeClass({ volumePlugin: 'csi' });
    const [volume, neighbour] = await Promise.all([1, 2].map(() => makeVolume(storageClass, '64Mi')));
    const context = 'system_u:object_r:httpd_sys_content_t:s0:c1,c2';
    const capability = capabilityOf('SINGLE_NODE_SINGLE_WRITER', {
      fsType: 'ext4',
      mountFlags: [`context="${context}"`],
      volumeMountGroup: '2000',
    });
    const [use, staying] = await Promise.all([csi.use(volume, { capability }), csi.use(neighbour)]);
    const { request } = use;
    expect(await sh('node1', 'touch "$1/file"; stat -c "%g %C" "$1/file"', use.path)).toBe(`2000 ${context}`);

    expect(await codeOf(csi.NodeStageVolume({ ...request, secrets: login }))).toBe('OK');
    expect(await codeOf(csi.NodePublishVolume(request))).toBe('OK');
    expect(
      await codeOf(csi.NodeStageVolume({ ...request, secrets: login, volumeCapability: capabilityOf() })),
    ).toBe('ALREADY_EXISTS');
    expect(await codeOf(csi.NodePublishVolume({ ...request, readonly: true }))).toBe('ALREADY_EXISTS');
    expect(await codeOf(csi.NodePublishVolume({ ...request, targetPath: newTarget() }))).toBe(
      'FAILED_PRECONDITION',
    );

    const { usage, volumeCondition } = await use.stats();
    expect(usage.map(({ unit }) => unit)).toEqual(['BYTES', 'INODES']);
    expect([usage[0].total, volumeCondition.abnormal]).toEqual([
      (await sizeOf('node1', use.path)).bytes,
      false,
    ]);
    const grow = {
      volumeId: request.volumeId,
      volumePath: request.stagingTargetPath,
      capacityRange: { requiredBytes: 200 * MiB },
    };
    expect(await csi.NodeExpandVolume(grow)).toEqual({ capacityBytes: 200 * MiB });

    await use.end();
    await use.end();
    await sh('node1', 'test ! -e "$1"; echo alive > "$2/file"; sync "$2/file"', use.path, staying.path);
    await staying.end();
    await noTracesOf('node1', storageClass, volume, neighbour);
  },
);

test.concurrent(
  'with the server away, stats answer with the condition and a second call is ABORTED',
  { tags: ['long'] },
  async (context) => {
    const csi = csiOf('node2');
    const server = await ownServer(context);
    const volumes = await Promise.all(
      ['image', 'directory'].map(async (volumeType) =>
        makeVolume(await makeClass({ volumePlugin: 'csi', volumeType }, { server }), '16Mi'),
      ),
    );
    const uses = await Promise.all(volumes.map((volume) => csi.use(volume)));
    await server.stop();
    for (const use of uses)
      await waitFor('the condition', async () =>
        (await use.stats()).volumeCondition.message.includes('does not answer'),
      );
    const again = { ...uses[0].request, secrets: login, targetPath: newTarget() };
    expect((await Promise.all([1, 2].map(() => codeOf(csi.NodePublishVolume(again))))).sort()).toEqual([
      'ABORTED',
      'UNAVAILABLE',
    ]);
    await server.start();
    for (const use of uses) {
      await waitFor('health', async () => !(await use.stats()).volumeCondition.abnormal);
      await use.end();
    }
  },
);

test.concurrent(
  'a publish logs in with its own Secret, which the kubelet reads anew for each pod',
  async (context) => {
    const server = await ownServer(context);
    const volume = await makeVolume(
      await makeClass({ volumePlugin: 'csi', volumeType: 'directory' }, { server }),
    );
    expect(volume.pv.spec.csi.nodePublishSecretRef).toEqual(volume.pv.spec.csi.nodeStageSecretRef);
    const use = await csiOf('node1').use(volume);
    await use.unpublish();
    await server.setUser(login.username, 'newer');
    // Each fsGroup has a mount, and so a login, of its own.
    const publishFor = (volumeMountGroup, secrets?) =>
      csiOf('node1').NodePublishVolume({
        ...use.request,
        secrets,
        volumeCapability: capabilityOf(undefined, { volumeMountGroup }),
      });
    expect(await codeOf(publishFor('1', { ...login, password: 'newer' }))).toBe('OK');
    await use.unpublish();
    expect(await codeOf(publishFor('2')), 'a later call with no Secret gets the newer one').toBe('OK');
    await use.end();
  },
);

test.concurrent('bad Node calls get the codes of the specification', async () => {
  const csi = csiOf('node1');
  const whole = {
    volumeId: 'id',
    stagingTargetPath: newTarget(),
    targetPath: newTarget(),
    volumePath: 'some/path',
    volumeCapability: capabilityOf(),
  };
  const requiredFields = {
    NodeStageVolume: ['volumeId', 'stagingTargetPath', 'volumeCapability'],
    NodeUnstageVolume: ['volumeId', 'stagingTargetPath'],
    NodePublishVolume: ['volumeId', 'targetPath', 'volumeCapability'],
    NodeUnpublishVolume: ['volumeId', 'targetPath'],
    NodeGetVolumeStats: ['volumeId', 'volumePath'],
    NodeExpandVolume: ['volumeId', 'volumePath'],
  };
  for (const [method, fields] of Object.entries(requiredFields)) {
    for (const field of fields)
      expect(await codeOf(csi[method]({ ...whole, [field]: undefined })), `${method} ${field}`).toBe(
        'INVALID_ARGUMENT',
      );
  }
  for (const method of ['NodeStageVolume', 'NodePublishVolume', 'NodeGetVolumeStats', 'NodeExpandVolume'])
    expect(await codeOf(csi[method](whole)), method).toBe('NOT_FOUND');
  expect(await codeOf(csi.NodePublishVolume({ ...whole, stagingTargetPath: '' }))).toBe(
    'FAILED_PRECONDITION',
  );
  expect(await codeOf(csi.NodeStageVolume({ ...whole, volumeId: 'x'.repeat(129) }))).toBe('INVALID_ARGUMENT');
  expect(await codeOf(csi.CreateVolume({}))).toBe('UNIMPLEMENTED');
  expect(await csi.NodeGetInfo()).toEqual({ nodeId: 'node1' });
});

describe('the Controller service', () => {
  const socket = `/var/lib/kubelet/loopnas-test/${unique('csi')}/csi.sock`;
  const csi = csiOf('node2', socket);
  let controller, storageClass;
  const request = (fields = {}) => ({
    name: unique('volume'),
    volumeCapabilities: [capabilityOf()],
    parameters: { source: storageClass.source },
    secrets: login,
    ...fields,
  });

  beforeAll(async () => {
    storageClass = await makeClass();
    controller = await startBeside('node2', [
      'loopnas',
      'controller',
      `--csi-endpoint=unix://${socket}`,
      '--no-watch',
    ]);
  });
  afterAll(() => controller.signal('TERM'));

  test('creates, validates, clones, expands and deletes, each call twice', async () => {
    const create = request({
      name: `Ünusual /${'x'.repeat(118)}`,
      capacityRange: { requiredBytes: 20 * MiB, limitBytes: 20 * MiB },
    });
    const { volume } = await csi.CreateVolume(create);
    expect((await csi.CreateVolume(create)).volume).toEqual(volume);
    expect(volume.capacityBytes).toBe(20 * MiB);
    expect(await codeOf(csi.CreateVolume({ ...create, capacityRange: { requiredBytes: GiB } }))).toBe(
      'ALREADY_EXISTS',
    );

    const { volumeId } = volume;
    const validate = (mode) =>
      csi.ValidateVolumeCapabilities({ volumeId, secrets: login, volumeCapabilities: [capabilityOf(mode)] });
    expect((await validate('SINGLE_NODE_WRITER')).confirmed.volumeCapabilities).toHaveLength(1);
    expect(await validate('MULTI_NODE_MULTI_WRITER')).toEqual({
      confirmed: null,
      message: expect.stringContaining('volumeType: directory'),
    });
    expect(await csi.ControllerExpandVolume({ volumeId, capacityRange: { requiredBytes: 1e9 } })).toEqual({
      capacityBytes: 954 * MiB,
      nodeExpansionRequired: true,
    });

    const use = await csiOf('node1').use({ volumeId, options: volume.volumeContext });
    await sh('node1', 'echo hello > "$1/file"', use.path);
    expect(await codeOf(csi.DeleteVolume({ volumeId, secrets: login }))).toBe('FAILED_PRECONDITION');
    await use.end();

    const clone = (await csi.CreateVolume(request({ volumeContentSource: { volume: { volumeId } } }))).volume;
    expect(clone).toMatchObject({ capacityBytes: 20 * MiB, contentSource: { volume: { volumeId } } });
    const cloneUse = await csiOf('node1').use({ volumeId: clone.volumeId });
    expect(await sh('node1', 'cat "$1/file"', cloneUse.path)).toBe('hello');
    await cloneUse.end();

    for (const id of [volumeId, volumeId, clone.volumeId, 'never-made'])
      await csi.DeleteVolume({ volumeId: id, secrets: login });
    expect(await trashOf(storageClass)).toHaveLength(2);
    expect(namesIn(storageClass.dir).filter((name) => !name.startsWith('.loopnas-trash'))).toEqual([]);
    expect(await codeOf(validate('SINGLE_NODE_WRITER'))).toBe('NOT_FOUND');
  });

  test.for([
    ['no name', { name: '' }, 'INVALID_ARGUMENT'],
    ['no capabilities', { volumeCapabilities: [] }, 'INVALID_ARGUMENT'],
    ['many writers', { volumeCapabilities: [capabilityOf('MULTI_NODE_MULTI_WRITER')] }, 'INVALID_ARGUMENT'],
    ['a map past 4 KiB', { secrets: { password: 'x'.repeat(4097) } }, 'INVALID_ARGUMENT'],
    ['a negative size', { capacityRange: { requiredBytes: -1 } }, 'INVALID_ARGUMENT'],
    ['a limit below the smallest volume', { capacityRange: { limitBytes: MiB } }, 'OUT_OF_RANGE'],
    ['an unknown snapshot', { volumeContentSource: { snapshot: { snapshotId: 'x' } } }, 'NOT_FOUND'],
    ['an unknown source', { volumeContentSource: { volume: { volumeId: 'x' } } }, 'NOT_FOUND'],
    ['a wrong password', { secrets: { ...login, password: 'wrong' } }, 'UNAUTHENTICATED'],
  ])('CreateVolume with %s is refused', async ([, fields, code]) =>
    expect(await codeOf(csi.CreateVolume(request(fields)))).toBe(code),
  );
});
