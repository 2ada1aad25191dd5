import { expect, test } from 'vitest';
import { outcomeOf } from '../../../src/controller/movers/pod.ts';

const pendingPod = (containerID, ageMs = 0) => ({
  metadata: { creationTimestamp: new Date(Date.now() - ageMs) },
  spec: { nodeName: 'node1', containers: [] },
  status: {
    phase: 'Pending',
    conditions: [{ type: 'PodReadyToStartContainers', status: 'False' }],
    containerStatuses: [{ containerID, state: { waiting: {} } }],
  },
});

test('a Pending mover is given up if its container has outlived its sandbox, or it never starts', () => {
  expect(outcomeOf(pendingPod(undefined))).toBeUndefined();
  expect(outcomeOf(pendingPod('containerd://a34d')).message).toContain('was lost when that node restarted');
  expect(outcomeOf(pendingPod(undefined, 3_600_000)).message).toContain('has not started');
});
