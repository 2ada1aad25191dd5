// @module-tag long
import { describe, expect } from 'vitest';
import { eventOf, get, patch, until } from '../../support/api.ts';
import { deletePods, inPod, runPod } from '../../support/pods.ts';
import { GiB, makeClass, makeVolume, recordOf } from '../../support/storage.ts';
import { testSince } from '../../support/versions.ts';

const ask = ({ claim }, storage) => patch(claim, { spec: { resources: { requests: { storage } } } });
const inState = ({ claim }, state, allocated?) =>
  until(
    claim,
    `to be ${state}`,
    ({ status }) =>
      status.allocatedResourceStatuses?.storage === state &&
      (!allocated || status.allocatedResources.storage === allocated),
  );

async function expectGrown(volume, pod, path) {
  const { status } = await until(volume.claim, 'to grow', (claim) => claim.status.capacity.storage !== '1Gi');
  expect(status).toMatchObject({ capacity: { storage: '2Gi' }, allocatedResources: { storage: '2Gi' } });
  expect([status.conditions, status.allocatedResourceStatuses]).toEqual([undefined, undefined]);
  expect((await get(volume.pv)).spec.capacity.storage).toBe('2Gi');
  expect(recordOf(volume).sizeBytes).toBe(2 * GiB);
  expect(Number(await inPod(pod, `echo $(($(stat -f -c '%b * %S' ${path})))`))).toBeGreaterThan(1.9 * GiB);
}

describe.concurrent.each([
  { volumePlugin: 'flex', node: 'node2' },
  { volumePlugin: 'csi', node: 'node1' },
])('through $volumePlugin', ({ volumePlugin, node }) => {
  testSince('1.34', 'a mistyped size is named, keeps no pod from starting, and can be lowered', async () => {
    const storageClass = await makeClass({ volumePlugin });
    const [impossible, possible] = await Promise.all([1, 2].map(() => makeVolume(storageClass, '1Gi')));

    await ask(impossible, '100Ti');
    await eventOf(impossible.claim, /VolumeResizeFailed: size 100 TiB is over the maximum of 15Ti/);
    // With no pod yet, nothing has grown, so a size that could have been served can be taken back too.
    await ask(possible, '2Ti');
    await inState(possible, 'NodeResizePending', '2Ti');
    await ask(possible, '2Gi');
    await inState(possible, 'NodeResizePending', '2Gi');

    const pod = await runPod(node, { impossible, possible });
    const { status } = await inState(impossible, 'ControllerResizeInfeasible');
    expect(status.conditions).toMatchObject([
      { type: 'ControllerResizeError', message: expect.stringContaining('maximum of 15Ti') },
    ]);
    expect((await get(impossible.pv)).spec.capacity.storage).toBe('1Gi');
    await ask(impossible, '2Gi');
    await expectGrown(impossible, pod, '/impossible');
    await expectGrown(possible, pod, '/possible');
    await deletePods(pod);
  });
});
