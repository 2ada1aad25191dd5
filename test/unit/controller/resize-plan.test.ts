import { expect, test } from 'vitest';
import { bytesOf, claimStep } from '../../../src/controller/decide.ts';
import { planResize } from '../../../src/controller/resize-plan.ts';
import { fc } from '../seeded.ts';

const location = { volumeType: 'image', readOnlyMany: 'never' };
const isFeasible = (size) => bytesOf(size) <= bytesOf('15Ti');

/** A claim and its PV, with what Kubernetes 1.34 does to them. */
function makeCluster(plugin) {
  const claim = {
    spec: { volumeName: 'pv', resources: { requests: { storage: '1Gi' } } },
    status: { phase: 'Bound', capacity: { storage: '1Gi' }, conditions: [] },
  };
  const pv = { spec: { [plugin]: {}, capacity: { storage: '1Gi' } } };
  const { status } = claim;
  const state = () => status.allocatedResourceStatuses?.storage;
  const isWithNode = () => ['NodeResizePending', 'NodeResizeInProgress'].includes(state());
  let isQueued = false;
  const actors = {
    ask(storage) {
      if (bytesOf(storage) <= bytesOf(status.capacity.storage)) return;
      isQueued ||= bytesOf(storage) > bytesOf(claim.spec.resources.requests.storage);
      claim.spec.resources.requests.storage = storage;
    },
    kubernetes() {
      const wasQueued = isQueued;
      isQueued = false;
      if (plugin === 'csi' || !wasQueued || isWithNode() || claimStep(claim) !== 'expand') return;
      const { storage } = claim.spec.resources.requests;
      pv.spec.capacity = status.allocatedResources = { storage };
      status.allocatedResourceStatuses = { storage: 'NodeResizePending' };
    },
    kubelet() {
      if (bytesOf(pv.spec.capacity.storage) <= bytesOf(status.capacity.storage) || !isWithNode()) return;
      status.allocatedResourceStatuses = { storage: 'NodeResizeInProgress' };
      if (!isFeasible(status.allocatedResources.storage)) return;
      Object.assign(status, {
        capacity: status.allocatedResources,
        allocatedResourceStatuses: undefined,
        conditions: [],
      });
      isQueued = true;
    },
    /** Gives the number of writes, after which it may have been killed. */
    loopnas(limit = 2) {
      if (claimStep(claim) !== 'expand') return 0;
      const writes = planResize(claim, pv, location).writes.slice(0, limit);
      for (const { pvCapacity, claimStatus } of writes) {
        if (pvCapacity) pv.spec.capacity = { storage: pvCapacity };
        else {
          const untouched = status.conditions.filter(
            ({ type }) => !claimStatus.conditions.some((other) => other.type === type),
          );
          Object.assign(status, claimStatus, {
            conditions: [...untouched, ...claimStatus.conditions.filter(({ $patch }) => !$patch)],
          });
        }
      }
      return writes.length;
    },
  };
  return { claim, pv, actors };
}

const step = fc.oneof(
  fc.tuple(fc.constant('ask'), fc.constantFrom('2Gi', '3Gi', '2Ti', '100Ti', '1Pi')),
  fc.tuple(fc.constant('loopnas'), fc.constantFrom(1, 2)),
  fc.tuple(fc.constantFrom('kubernetes', 'kubelet')),
);

test.for(['flexVolume', 'csi'])(
  'after any requests and kills, a %s claim has its last size or a refusal, and then nothing more is written',
  (plugin) => {
    fc.assert(
      fc.property(fc.array(step, { maxLength: 14, size: 'max' }), (steps) => {
        const { claim, pv, actors } = makeCluster(plugin);
        for (const [actor, argument] of steps) actors[actor](argument);
        for (let round = 0; round < 4; round++)
          for (const actor of ['kubernetes', 'loopnas', 'kubelet']) actors[actor]();

        const { storage } = claim.spec.resources.requests;
        const { capacity, allocatedResourceStatuses } = claim.status;
        if (isFeasible(storage)) expect(bytesOf(capacity.storage)).toBeGreaterThanOrEqual(bytesOf(storage));
        else expect(allocatedResourceStatuses.storage).toBe('ControllerResizeInfeasible');
        // Otherwise the kubelet would try to grow it at each mount.
        expect(bytesOf(pv.spec.capacity.storage)).toBeLessThanOrEqual(bytesOf(capacity.storage));
        expect(actors.loopnas()).toBe(0);
      }),
      { numRuns: 3000 },
    );
  },
);
