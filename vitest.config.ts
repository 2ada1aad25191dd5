import { defineConfig } from 'vitest/config';

const MINUTE = 60_000;
const inLab = {
  globalSetup: 'test/support/global-setup.ts',
  testTimeout: 8 * MINUTE,
  hookTimeout: 8 * MINUTE,
};

// The groups run one after another. Within `node` and `cluster`, tests share the lab side by side,
// each in folders and on servers of its own. `faults` hurts whole nodes, so its files run alone.
export default defineConfig({
  test: {
    reporters: ['verbose'],
    maxConcurrency: 4,
    projects: [
      { test: { name: 'unit', include: ['test/unit/**/*.test.ts'], testTimeout: MINUTE } },
      ...[
        { name: 'package', groupOrder: 1, maxWorkers: 2, include: ['test/{images,manifests}/*.test.ts'] },
        { name: 'node', groupOrder: 2, maxWorkers: 3 },
        { name: 'cluster', groupOrder: 2, maxWorkers: 3 },
        { name: 'faults', groupOrder: 3, maxWorkers: 1 },
      ].map(({ name, groupOrder, ...rest }) => ({
        test: { name, include: [`test/${name}/*.test.ts`], ...inLab, sequence: { groupOrder }, ...rest },
      })),
    ],
  },
});
