import { describe, expect, test } from 'vitest';
import { fc } from '../../seeded.ts';
import { World } from './world.ts';

const RUNS = Number(process.env.LOOPNAS_MODEL_RUNS ?? 600);
const STEPS = 1500;

const usual = { blocksReads: true, grantsLeases: true };
const withoutLeases = { blocksReads: true, grantsLeases: false };
const withoutStrictLocking = { blocksReads: false, grantsLeases: true };

/** Plays seeded schedules of calls, crashes, cuts, reconnects and server restarts, up to the first violation. */
async function explore(traits) {
  const seen = { violations: [], tenures: 0, takeovers: 0, staleWritesTried: 0 };
  for (const seed of fc.sample(fc.noBias(fc.integer({ min: 1, max: 2 ** 31 - 2 })), RUNS)) {
    let state = seed;
    const random = () => (state = (state * 48271) % (2 ** 31 - 1)) >> 8;
    const world = new World(traits);
    for (let step = 0; step < STEPS; step++) await world.step(random() % 100, random());
    seen.violations.push(...world.violations);
    seen.tenures += world.tenures.length;
    seen.takeovers += world.takeovers;
    seen.staleWritesTried += world.staleWritesTried;
    if (seen.violations.length > 0) return { ...seen, seed };
  }
  return seen;
}

describe('no node writes an image that it has lost, and none that stays connected loses one', () => {
  test.for(Object.entries({ usual, withoutLeases, withoutStrictLocking }))(
    'on a server: %s',
    async ([, traits]) => {
      const seen = await explore(traits);
      expect(seen.violations, `schedule ${seen.seed}`).toEqual([]);
      // The schedules must reach the dangerous states, or the line above says nothing.
      expect(Math.min(seen.takeovers, seen.staleWritesTried)).toBeGreaterThan(RUNS);
    },
  );
});

describe('the model finds the fault when a part is taken out', () => {
  test('the rename', async () => {
    expect((await explore({ ...usual, withoutRename: true })).violations).toContain(
      'a node wrote an image that it had lost',
    );
  });

  test('the lock', async () => {
    expect((await explore({ ...withoutLeases, withoutLock: true })).violations).not.toEqual([]);
  });

  test('the check that nobody else has the image open', async () => {
    expect((await explore({ ...usual, withoutLeaseCheck: true })).violations).toContain(
      'a node wrote an image that it had lost',
    );
  });
});
