import { afterEach, expect, test, vi } from 'vitest';
import { claimStep, volumeStep } from '../../../src/controller/decide.ts';
import { WorkQueue } from '../../../src/controller/work-queue.ts';
import { fc } from '../seeded.ts';

afterEach(() => vi.useRealTimers());

const optional = (...values) => fc.constantFrom(undefined, ...values);

test('storage is deleted only for our own, released PV whose policy is Delete', () => {
  const anyVolume = fc.record({
    metadata: fc.record({
      annotations: optional(
        { 'pv.kubernetes.io/provisioned-by': 'loopnas' },
        { 'pv.kubernetes.io/provisioned-by': 'other' },
      ),
      finalizers: optional(['loopnas/delete-storage']),
      deletionTimestamp: optional('now'),
    }),
    spec: fc.record({
      persistentVolumeReclaimPolicy: optional('Delete', 'Retain'),
      claimRef: optional({}, { uid: 'u' }),
    }),
    status: fc.record({ phase: optional('Pending', 'Available', 'Bound', 'Released', 'Failed') }),
  });
  const deleted = fc.sample(anyVolume, 3000).filter((pv) => volumeStep(pv) === 'delete');
  const facts = deleted.map(({ metadata, spec, status }) =>
    [
      Object.values(metadata.annotations),
      spec.persistentVolumeReclaimPolicy,
      spec.claimRef.uid,
      status.phase,
    ].join(),
  );
  expect(new Set(facts)).toEqual(new Set(['loopnas,Delete,u,Released']));
});

test.for([
  [{ annotations: { 'volume.kubernetes.io/storage-provisioner': 'loopnas' } }, {}, 'provision'],
  [{ annotations: { 'volume.beta.kubernetes.io/storage-provisioner': 'loopnas' } }, {}, 'provision'],
  [{ annotations: { 'volume.kubernetes.io/storage-provisioner': 'other' } }, {}, undefined],
  [
    { annotations: { 'volume.kubernetes.io/storage-provisioner': 'loopnas' } },
    { volumeName: 'pv' },
    undefined,
  ],
  [{ finalizers: ['loopnas/provisioning'], deletionTimestamp: 'now' }, {}, 'settle'],
  [{}, { volumeName: 'pv', resources: { requests: { storage: '2Gi' } } }, 'expand'],
  [{}, { volumeName: 'pv', resources: { requests: { storage: '1G' } } }, undefined],
])('a claim with %j and %j needs %s', ([metadata, spec, step]) => {
  expect(claimStep({ metadata, spec, status: { phase: 'Bound', capacity: { storage: '1Gi' } } })).toBe(step);
});

test('under any changes, failures and pauses, tasks of one volume never overlap and the last of each gets done', async () => {
  const change = fc.record({
    id: fc.nat(3),
    revision: optional('a', 'b'),
    failures: fc.nat(2),
    waitMs: fc.nat(30),
    isPaused: fc.boolean(),
  });
  await fc.assert(
    fc.asyncProperty(fc.array(change, { maxLength: 25 }), async (changes) => {
      vi.useFakeTimers();
      const queue = new WorkQueue({ firstMs: 10, maxMs: 40 });
      const [active, wanted, done] = [new Set(), new Map(), new Map()];
      let overlaps = 0;
      for (const { id, revision, waitMs, isPaused, ...left } of changes) {
        const volume = String(id % 2);
        const run = async () => {
          overlaps += Number(active.has(volume));
          active.add(volume);
          await new Promise((resolve) => setTimeout(resolve, 15));
          active.delete(volume);
          if (left.failures-- > 0) throw new Error('failed');
          done.set(id, revision);
        };
        queue.set(String(id), revision && { revision, volume, group: 'one', run });
        wanted.set(id, revision);
        queue.setPaused(isPaused);
        await vi.advanceTimersByTimeAsync(waitMs);
      }
      queue.setPaused(false);
      await vi.runAllTimersAsync();
      expect(overlaps).toBe(0);
      for (const [id, revision] of wanted) if (revision) expect(done.get(id)).toBe(revision);
      expect(queue.depth().pending).toBe(0);
    }),
    { numRuns: 60 },
  );
});
