// User-Mode Linux has no huge pages to refuse.
import { expect, test } from 'vitest';
import { sh } from '../support/nodes.ts';
import { agentOn, theController, workloadPid } from '../support/workloads.ts';

test('neither the controller nor an agent takes huge pages', async () => {
  for (const workload of [await theController(), await agentOn('node1')]) {
    const status = await sh(workload.node, 'cat "/proc/$1/status"', await workloadPid(workload));
    expect(status, workload.component).toMatch(/^THP_enabled:\s+0$/m);
  }
});
