import { availableParallelism, totalmem } from 'node:os';
import { defineConfig } from 'vitest/config';

const MINUTE = 60_000;
const GiB = 1024 ** 3;

// Each worker has a lab of its own. Tests wait much, so there are more labs than cores, where memory allows.
const labs = Math.max(1, Math.min(2 * availableParallelism(), Math.floor(totalmem() / (5 * GiB)), 8));

const projects = [
  {
    assetsInclude: ['**/*.{sh,proto}'],
    test: { name: 'unit', include: ['test/unit/**/*.test.ts'], testTimeout: MINUTE },
  },
  inLab('kernel', { LOOPNAS_LAB_MACHINE: 'uml', LOOPNAS_LAB_KUBELET: 'off' }),
  inLab('cluster', { LOOPNAS_LAB_MACHINE: 'uml' }),
  inLab('stock', { LOOPNAS_LAB_MACHINE: 'qemu' }),
];

export default defineConfig({
  test: {
    reporters: ['verbose'],
    maxWorkers: labs,
    tags: [{ name: 'long', description: 'CI leaves these to `npm run test:all`.' }],
    projects,
  },
});

/** The developer's own environment wins, so that any tier can be tried on the stock kernels. */
function inLab(name: string, settings: Record<string, string>) {
  const env = Object.entries(settings).map(([key, value]) => [key, process.env[key] ?? value]);
  return {
    test: {
      name,
      include: [`test/${name}/**/*.test.ts`],
      env: { ...Object.fromEntries(env), LOOPNAS_TEST_TIER: name },
      setupFiles: 'test/support/lab-setup.ts',
      testTimeout: 12 * MINUTE,
      hookTimeout: 12 * MINUTE,
      maxConcurrency: 3,
    },
  };
}
