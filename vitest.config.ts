import { defineConfig } from 'vitest/config';

const MINUTE = 60_000;

const unit = { test: { name: 'unit', include: ['test/unit/**/*.test.ts'], testTimeout: MINUTE } };

// The groups run one after another. Within one, tests share the lab side by side, each in folders and
// on servers of its own; more than four at once starve the emulated nodes. `faults` and `drills` hurt
// whole nodes, so their files run alone.
const tiers = [
  unit,
  inLab('package', 1, { files: 2, folder: '{images,manifests}' }),
  inLab('node', 2, { files: 2 }),
  inLab('cluster', 3),
  inLab('faults', 4),
];

export default defineConfig(({ mode }) => ({
  test: { reporters: ['verbose'], projects: mode === 'drills' ? [inLab('drills', 1)] : tiers },
}));

function inLab(name: string, groupOrder: number, { files = 1, folder = name } = {}) {
  return {
    test: {
      name,
      include: [`test/${folder}/*.test.ts`],
      globalSetup: 'test/support/global-setup.ts',
      testTimeout: 12 * MINUTE,
      hookTimeout: 12 * MINUTE,
      sequence: { groupOrder },
      maxWorkers: files,
      maxConcurrency: 4 / files,
    },
  };
}
