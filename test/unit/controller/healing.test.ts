import { expect, test } from 'vitest';
import { userAt } from '../../../src/agent/health/stop-report.ts';
import { confirmedStop, judge } from '../../../src/agent/health/verdict.ts';
import { ReplacementBackoff } from '../../../src/controller/healing/backoff.ts';
import { couldFailOver, doubtAbout } from '../../../src/controller/healing/failover-rules.ts';
import { parseClass } from '../../../src/volume/settings/parameters.ts';
import { fc } from '../seeded.ts';

const UID = '0b1c2d3e-0000-4000-8000-123456789abc';
const MINUTE = 60_000;

test.for([
  [`/var/lib/kubelet/pods/${UID}/volumes/loopnas~smb/pv`, 'pv'],
  [`/var/lib/k0s/kubelet/pods/${UID}/volumes/kubernetes.io~csi/pv/mount`, 'pv'],
  [`/var/lib/kubelet/pods/${UID}/volumes/loopnas~smb/mount`, 'mount'],
  [`/var/lib/kubelet/plugins/kubernetes.io/csi/volumeDevices/publish/pv/${UID}`, 'pv'],
  [`/var/lib/kubelet/pods/${UID}/volume-subpaths/pv/main/0`, undefined],
  ['/var/lib/kubelet/plugins/kubernetes.io/csi/loopnas/0123/globalmount', undefined],
])('the mount at %s is the volume %s of a pod', ([path, volumeName]) => {
  expect(userAt(path)).toEqual(volumeName && { podUid: UID, volumeName });
});

test('a failed read counts only the third time in a row, and a full share stays the cause', () => {
  const causeAfter = (...causes) =>
    confirmedStop(
      causes
        .map((cause) =>
          cause && cause !== 'away' ? { state: 'failed', cause } : { state: cause ?? 'healthy' },
        )
        .reduce(judge, undefined),
    )?.cause;
  expect(causeAfter('unreadable', 'login', undefined, 'login', 'login')).toBeUndefined();
  expect(causeAfter('unreadable', 'login', 'login')).toBe('login');
  expect(causeAfter('login', 'away', 'away', 'away')).toBeUndefined();
  expect(causeAfter('login', 'away', 'login', 'away', 'login')).toBe('login');
  expect(causeAfter('unreadable', 'away', 'unreadable', 'unreadable')).toBeUndefined();
  expect(causeAfter('filesystem')).toBe('filesystem');
  expect(causeAfter('full', 'write', 'filesystem')).toBe('full');
  expect(causeAfter('full', 'fenced')).toBe('fenced');
});

const mountOn = (nodeName, holderId, isShared = false) => ({
  nodeName,
  holderId: String(holderId),
  isShared,
});

test("a directory volume's first stop on each node is one stop, and a second on any of them waits", () => {
  const backoff = new ReplacementBackoff();
  for (const node of ['a', 'b']) {
    expect(backoff.remainingMs('pv', mountOn(node, `first on ${node}`, true), 0)).toBe(0);
    backoff.count('pv', mountOn(node, `first on ${node}`, true), 0);
  }
  expect(backoff.remainingMs('pv', mountOn('a', 'second', true), 0)).toBe(MINUTE);
  expect(backoff.remainingMs('pv', mountOn('c', 'of an image'), 0)).toBe(MINUTE);
});

test('however a volume keeps stopping, it is replaced at most 7 times in an hour, and waits at most 30 minutes', () => {
  fc.assert(
    fc.property(
      fc.array(fc.integer({ min: 0, max: 90 * MINUTE }), { minLength: 1, maxLength: 40 }),
      (lives) => {
        const backoff = new ReplacementBackoff();
        const times = [];
        let now = 0;
        for (const [index, life] of lives.entries()) {
          const waitMs = backoff.remainingMs('pv', mountOn('node', index), (now += life));
          expect(waitMs).toBeLessThanOrEqual(index === 0 ? 0 : 30 * MINUTE);
          times.push((now += waitMs));
          backoff.count('pv', mountOn('node', index), now);
          expect([
            backoff.remainingMs('pv', mountOn('node', index), now),
            backoff.remainingMs('other', mountOn('node', 'x'), now),
          ]).toEqual([0, 0]);
        }
        for (const time of times)
          expect(
            times.filter((other) => other >= time && other < time + 60 * MINUTE).length,
          ).toBeLessThanOrEqual(7);
      },
    ),
  );
});

test.for([
  ['True Unknown', undefined],
  ['True False False', undefined],
  ['True True Unknown Unknown', undefined],
  ['True Unknown Unknown', 'most nodes'],
  ['Unknown True True True', 'own node'],
])('with the controller on the first of the nodes %s, the doubt is: %s', ([states, doubt]) => {
  const nodes = states.split(' ').map((status, index) => ({
    metadata: { name: `node${index}` },
    status: { conditions: [{ type: 'Ready', status, lastTransitionTime: '2026-01-01T00:00:00Z' }] },
  }));
  expect(doubtAbout(nodes, 'node0')).toEqual(doubt && expect.stringContaining(doubt));
});

test.for([
  ['StatefulSet', ['persistentVolumeClaim', 'projected', 'emptyDir'], true],
  ['ReplicaSet', ['ephemeral'], true],
  ['ReplicaSet', ['configMap'], false],
  ['StatefulSet', ['persistentVolumeClaim', 'nfs'], false],
  ['StatefulSet', ['persistentVolumeClaim', 'flexVolume'], false],
  ['DaemonSet', ['persistentVolumeClaim'], false],
  ['Node', ['persistentVolumeClaim'], false],
  [undefined, ['persistentVolumeClaim'], false],
])('a pod of a %s with %j could fail over: %s', ([kind, volumes, expected]) => {
  const pod = {
    metadata: { name: 'pod', ownerReferences: kind && [{ kind, controller: true }] },
    spec: { volumes: volumes.map((type) => ({ name: 'data', [type]: { claimName: 'data' } })) },
  };
  expect(couldFailOver(pod)).toBe(expected);
});

test('failoverAfter is a duration, for images only', () => {
  const read = (failoverAfter, more = {}) =>
    parseClass({ source: '//nas/vols', failoverAfter, ...more }, [], { pvName: 'pv' }).failoverAfterMs;
  expect(['', 'off', 'Off', '30s', ' 2m', '1m30s'].map((text) => read(text))).toEqual([
    0, 0, 0, 30_000, 120_000, 90_000,
  ]);
  expect(() => read('30')).toThrow('parameter failoverAfter is "30", which is not an interval: write 90s');
  expect(() => read('30s', { volumeType: 'directory' })).toThrow('use volumeType: image');
});
