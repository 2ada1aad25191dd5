import { defineConfig } from 'vitest/config';

const MINUTE = 60_000;

const unit = {
  assetsInclude: ['**/*.{sh,proto}'],
  test: { name: 'unit', include: ['test/unit/**/*.test.ts'], testTimeout: MINUTE },
};

// The tiers run one after another, and the scripts in package.json choose among them. Within one, tests
// share the lab side by side, each in folders and on servers of its own; more than four at once starve
// the emulated nodes. Where tests hurt whole nodes, the files run alone.
const projects = [
  unit,
  inLab('main', 1),
  inLab('package', 2, { files: 2, folder: '{images,manifests}' }),
  inLab('node', 3, { files: 2 }),
  inLab('cluster', 4),
  inLab('faults', 5, { minutes: 20 }),
  inLab('drills', 6),
  inLab('healing', 7),
  // Each command that these run, and each try of a passphrase, keeps an emulated node busy for seconds.
  inLab('snapshots', 8, { tests: 2, minutes: 25 }),
  inLab('encryption', 9, { tests: 2, minutes: 25 }),
  inLab('classes', 10, { minutes: 25 }),
];

export default defineConfig({ test: { reporters: ['verbose'], projects } });

function inLab(name: string, groupOrder: number, { files = 1, tests = 4, folder = name, minutes = 12 } = {}) {
  return {
    test: {
      name,
      include: [`test/${folder}/*.test.ts`],
      tags: [{ name: 'long', description: 'CI leaves these out, to stay under an hour.' }],
      globalSetup: 'test/support/global-setup.ts',
      testTimeout: minutes * MINUTE,
      hookTimeout: 12 * MINUTE,
      sequence: { groupOrder },
      maxWorkers: files,
      maxConcurrency: tests / files,
    },
  };
}
