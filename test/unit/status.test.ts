import { execaSync } from 'execa';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { GiB, MiB } from '../../src/base/quantity.ts';
import { listActivities, track } from '../../src/controller/activities.ts';
import { nextSize } from '../../src/controller/full-volumes.ts';
import { buildStatus } from '../../src/controller/status/build.ts';
import { takeOption } from '../../src/plugin/flags.ts';
import { parseSource, pathIdentity } from '../../src/share/source.ts';
import { kubectl } from '../../src/status/words.ts';
import { parseClass } from '../../src/volume/settings/parameters.ts';

const source = parseSource('//nas/vols');
const id = pathIdentity(source, 'a');
const pv = {
  ...{ name: 'pv-a', pvName: 'pv-a', id, phase: 'Bound', claim: { namespace: 'n', name: 'a', uid: '1' } },
  ...{ location: { source, subDir: 'a' }, className: 'c', type: 'ext4', sizeBytes: 10 * GiB },
  ...{ isProvisioned: true, isRetained: true, changedAtMs: 5 },
};
const stored = { id, pvName: 'pv-a', claim: 'n/a', path: 'a', state: 'live', usedBytes: 7, snapshots: [] };
const inventory = { readAtMs: 9, isWhole: true, volumes: [stored] };
const share = { id: pathIdentity(source), source, classes: ['c'], state: 'up', isCurrent: true, inventory };
const amounts = (used) => ({ total: 110, used, available: 100 - used });
const agentWith = (mount, shares = []) => ({
  node: 'n1',
  report: { volumes: [{ id, users: [], state: 'healthy', message: 'why', ...mount }], shares },
});
const statusOf = (facts) =>
  buildStatus({
    ...{
      namespace: 'loopnas',
      isLeader: true,
      pvs: [pv],
      shares: [share],
      agents: [],
      podName: (uid) => uid,
    },
    ...{
      claims: [],
      faultyClasses: [],
      delays: [],
      moves: [],
      movers: [],
      activities: { running: [], failed: [] },
    },
    ...facts,
  });
const emptied = (change = {}, shareChange = {}) => ({
  shares: [{ ...share, inventory: { ...inventory, volumes: [], ...change }, ...shareChange }],
});

test.for([
  ['at rest', {}, 'idle', []],
  ['at 89%', { agents: [agentWith({ fill: { bytes: amounts(89) } })] }, 'healthy', []],
  [
    'at 90%',
    { agents: [agentWith({ fill: { bytes: amounts(90) } })] },
    'nearly full',
    [/patch pvc a .*15Gi/],
  ],
  ['after a takeover', { agents: [agentWith({ state: 'fenced' })] }, 'stopped', [/describe pvc a/]],
  ['that one node cannot reach', { agents: [agentWith({ state: 'away' })] }, 'waiting', [/doctor c/]],
  [
    'on a share that no node reaches',
    { agents: [agentWith({ state: 'away' }, [{ id: share.id, isUp: false }])] },
    'waiting',
    [/doctor c/],
  ],
  [
    'beside a silent agent',
    { agents: [{ node: 'n1', pod: 'p', fault: 'late' }] },
    'unknown',
    [/describe pod p/],
  ],
  ['that its share lacks', emptied(), 'missing', [/loopnas ls c/]],
  ['that is newer than the reading', emptied({ readAtMs: 4 }), 'idle', []],
  ['whose share was read in part', emptied({ isWhole: false }), 'idle', []],
  ['whose share has changed since', emptied({}, { isCurrent: false }), 'idle', []],
  [
    'on a full share',
    { shares: [{ ...share, space: { totalBytes: GiB, freeBytes: MiB } }] },
    'idle',
    [/ls c/],
  ],
  [
    'with a backup that is a little late',
    { delays: [{ task: 'backup', claim: 'n/a', seconds: 4000 }] },
    'idle',
    [],
  ],
  [
    'with a snapshot that is late',
    { delays: [{ task: 'snapshot', claim: 'n/a', seconds: 4000 }] },
    'idle',
    [/describe pvc/],
  ],
])('a volume %s', ([, facts, health, commands]) => {
  const { volumes, problems, unclaimed } = statusOf(facts);
  expect([volumes[0].health, problems.map(({ command }) => command), unclaimed]).toEqual([
    health,
    commands.map((pattern) => expect.stringMatching(pattern)),
    [],
  ]);
});

test.for([
  ['released', { pvs: [{ ...pv, phase: 'Released' }] }],
  ['no PV', { pvs: [] }],
  ['in the trash', { pvs: [], ...emptied({ volumes: [{ ...stored, state: 'trashed' }] }) }],
])('data that is %s is listed once, and is no problem', ([state, facts]) => {
  expect(statusOf(facts)).toMatchObject({
    problems: [],
    volumes: [],
    unclaimed: [{ claim: 'n/a', state, usedBytes: 7 }],
  });
});

test('a failure stands until its work succeeds or is withdrawn', async () => {
  const [subject, cancel] = [
    { kind: 'PersistentVolume', metadata: { name: 'a', uid: '1' } },
    new AbortController(),
  ];
  const fail = () =>
    expect(track('delete', subject, cancel.signal, () => Promise.reject(new Error('no')))).rejects.toThrow(
      'no',
    );
  for (const end of [
    () => track('delete', subject, cancel.signal, async () => undefined),
    () => cancel.abort(),
  ]) {
    await fail();
    expect(listActivities()).toMatchObject({ running: [], failed: [{ name: 'a', message: 'no' }] });
    await end();
    expect(listActivities().failed).toEqual([]);
  }
});

test('a shell reads a suggested command as its words', () => {
  const word = fc.string({ unit: fc.constantFrom(...`a$'"\\ \n;*~#-=\`{é`), minLength: 1 });
  const isKept = (words) =>
    execaSync('sh', ['-c', `kubectl() { printf '%s\\0' "$@"; }; ${kubectl(...words)}`]).stdout ===
    `${words.join('\0')}\0`;
  fc.assert(fc.property(fc.array(word, { minLength: 1 }), isKept), { seed: 1, numRuns: 40 });
});

test('a volume grows by at least half, and never past its limit', () => {
  const size = fc.integer({ min: 1, max: 2 ** 22 }).map((count) => count * MiB);
  const holds = (bytes, limit) =>
    nextSize(bytes, limit) <= limit && nextSize(bytes, limit) >= Math.min(limit, 1.5 * bytes);
  fc.assert(fc.property(size, size, holds), { seed: 1 });
});

test.for([
  [{ autoGrow: '100' }, /autoGrow "100" .*Did you mean 100Gi/],
  [{ autoGrow: 'true' }, /autoGrow "true" is not a size/],
  [{ autoGrow: '16Ti' }, /at most 15Ti/],
  [{ autoGrow: '1Gi', volumeType: 'directory' }, /a directory has no size/],
])('a class with %o is refused', ([parameters, message]) => {
  expect(() => parseClass({ source: '//nas/vols', ...parameters }, [], { pvName: 'pv' })).toThrow(message);
});

test('the plugin takes its option in each spelling, and leaves the other words', () => {
  const others = fc.array(fc.constantFrom('ls', '-o', '--name', '--namespaces', 'a=b'));
  const spelling = fc.constantFrom(['-n', 'x'], ['-nx'], ['-n=x'], ['--namespace', 'x'], ['--namespace=x']);
  const check = (before, option, after) => {
    const words = [...before, ...option, ...after, '--', '-ny'];
    expect([takeOption(words, '--namespace', '-n'), words]).toEqual([
      'x',
      [...before, ...after, '--', '-ny'],
    ]);
  };
  fc.assert(fc.property(others, spelling, others, check), { seed: 1 });
});
