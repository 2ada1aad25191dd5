import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { log } from '../../../../src/base/log.ts';
import { fc } from '../../seeded.ts';
import { World } from './histories.ts';

log.level = 'silent';
beforeEach(() => void vi.useFakeTimers({ toFake: ['Date'], now: Date.UTC(2030, 0, 1) }));
afterEach(() => void vi.useRealTimers());

const RUNS = Number(process.env.LOOPNAS_MODEL_RUNS ?? 60);
const any = fc.constantFrom;
const storageClass = fc.record({
  subDir: any('${pvc.namespace}/${pvc.name}', '${pvc.namespace}/${pvc.name}', ''),
  reclaimPolicy: any('Delete', 'Delete', 'Retain'),
  onDelete: any('delete', 'delete', 'delete', 'archive', 'retain'),
  keepDeleted: any('2d', '2d', 'off'),
  snapshotKeep: any('1', '3'),
});
const step = fc.record({
  action: any(
    ...[
      'claim',
      'claim',
      'claim',
      'replace',
      'replace',
      'deleteClaim',
      'work',
      'work',
      'work',
      'race',
      'race',
      'race',
    ],
    ...['settle', 'write', 'snapshot', 'snapshot', 'days', 'changePolicy', 'loseCluster'],
  ),
  name: any('a', 'b'),
  source: any('none', 'none', 'none', 'clone', 'a/s', 'b/s'),
  index: fc.nat(9),
  changes: fc.nat(30),
  picks: fc.array(fc.nat(3), { minLength: 1, maxLength: 30 }),
});

test('no history is lost beyond its policy, each claim gets the data that it names, and nothing waits for ever', async () => {
  const seen = {};
  const lives = fc.asyncProperty(
    fc.noBias(storageClass),
    fc.array(fc.noBias(step), { maxLength: 50, size: 'max' }),
    async (parameters, steps) => {
      const world = new World(parameters);
      for (const { action, ...draw } of [...steps, { action: 'settle' }]) {
        await world[action](draw);
        world.observe();
      }
      for (const [name, count] of Object.entries(world.seen)) seen[name] = (seen[name] ?? 0) + count;
    },
  );
  await fc.assert(lives, { numRuns: RUNS, includeErrorInReport: true });
  // The lives must reach the dangerous states, or this says nothing.
  for (const [name, count] of Object.entries(seen)) expect(count, name).toBeGreaterThan(RUNS / 30);
}, 600_000);
