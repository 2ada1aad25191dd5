import { expect, test } from 'vitest';
import { runSoak } from '../soak/soak.ts';

test.for([
  ['usual', ['server back with few credits', 'share full', 'socket destroyed on a node', 'agent killed']],
  ['durable', ['connection reset', 'server killed', 'cut off and taken over']],
])('a short soak on a server with the %s settings loses nothing', async ([server, first]) => {
  const { acknowledged, checkedMiB, changesOfOwner } = await runSoak({
    seed: 7,
    count: first.length + 1,
    first,
    server,
  });
  expect(acknowledged).toBeGreaterThan(50);
  expect(checkedMiB).toBeGreaterThan(100);
  expect(changesOfOwner).toBeGreaterThan(4);
});
