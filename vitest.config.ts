import { defineConfig } from 'vitest/config';

const MINUTE = 60_000;

const unit = { test: { name: 'unit', include: ['test/unit/**/*.test.ts'], testTimeout: MINUTE } };

// The groups run one after another. Within `node` and `cluster`, tests share the lab side by side,
// each in folders and on servers of its own. `faults` and `drills` hurt whole nodes, so their files run alone.
const tiers = [
  unit,
  inLab('package', 1, 2, '{images,manifests}'),
  inLab('node', 2, 2),
  inLab('cluster', 3, 1),
  inLab('faults', 4, 1),
];

export default defineConfig(({ mode }) => ({
  test: {
    reporters: ['verbose'],
    maxConcurrency: 3,
    projects: mode === 'drills' ? [inLab('drills', 1, 1)] : tiers,
  },
}));

function inLab(name: string, groupOrder: number, maxWorkers: number, folder = name) {
  return {
    test: {
      name,
      include: [`test/${folder}/*.test.ts`],
      globalSetup: 'test/support/global-setup.ts',
      testTimeout: 12 * MINUTE,
      hookTimeout: 12 * MINUTE,
      sequence: { groupOrder },
      maxWorkers,
    },
  };
}
