import { expect } from 'vitest';
import { runSoak } from './soak.ts';

/** The named faults, and one more. */
export async function soakWith(server, first) {
  const { acknowledged, checkedMiB, changesOfOwner } = await runSoak({
    seed: 7,
    count: first.length + 1,
    first,
    server,
  });
  expect(acknowledged).toBeGreaterThan(50);
  expect(checkedMiB).toBeGreaterThan(100);
  expect(changesOfOwner).toBeGreaterThan(4);
}
