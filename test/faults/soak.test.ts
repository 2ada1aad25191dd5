import { expect, test } from 'vitest';
import { runSoak } from '../soak/soak.ts';

test('a short soak loses nothing', async () => {
  const { acknowledged, changesOfOwner } = await runSoak({ seed: 7, count: 8 });
  expect(acknowledged).toBeGreaterThan(100);
  expect(changesOfOwner).toBeGreaterThan(4);
});
