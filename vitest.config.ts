import { availableParallelism, totalmem } from 'node:os';
import { defineConfig } from 'vitest/config';
import { BaseSequencer, type TestSpecification } from 'vitest/node';

const MINUTE = 60_000;
const GiB = 1024 ** 3;

// Each running file has a lab of its own. Tests wait much, so there are more labs than cores, where memory allows.
const labs = Math.max(1, Math.min(2 * availableParallelism(), Math.floor(totalmem() / (5 * GiB)), 8));

const projects = [
  {
    assetsInclude: ['**/*.{sh,proto}'],
    test: { name: 'unit', include: ['test/unit/**/*.test.ts'], testTimeout: MINUTE },
  },
  { test: { name: 'package', include: ['test/package/*.test.ts'], testTimeout: 5 * MINUTE } },
  inLab('native', { MACHINE: 'uml', KUBELET: 'off' }),
  inLab('kernel', { MACHINE: 'uml', KUBELET: 'off' }),
  // With no reset filter, a busy volume on Linux 6.12 would rightly stop when its server is killed.
  inLab('soak', { MACHINE: 'uml', KUBELET: 'off', KERNELS: '6.1,6.1' }),
  inLab('cluster', { MACHINE: 'uml' }),
  // Its tests judge the whole cluster, so they share no lab with others.
  inLab('admin', { MACHINE: 'uml' }),
  inLab('enforcing', { MACHINE: 'uml', SELINUX: 'enforcing' }),
  inLab('stock-kernel', { MACHINE: 'qemu', KUBELET: 'off' }),
  inLab('stock-cluster', { MACHINE: 'qemu' }, ['test/cluster/pods/main-job.test.ts']),
];

/** vitest starts the largest files first. These are small and slow, and would run alone at the end. */
class SlowFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]) {
    const isSlow = ({ moduleId }: TestSpecification) =>
      Number(/\/(admin\/status|healing\/power|kerberos\/\w+|soak\/short)\./.test(moduleId));
    return (await super.sort(files)).toSorted((a, b) => isSlow(b) - isSlow(a));
  }
}

export default defineConfig({
  test: {
    reporters: ['verbose'],
    maxWorkers: labs,
    sequence: { sequencer: SlowFirst },
    tags: [{ name: 'long', description: 'CI leaves these to `npm run test:all`.' }],
    projects,
  },
});

/** The developer's own environment wins, so that any tier can be tried on the stock kernels. */
function inLab(name: string, settings: Record<string, string>, borrowed: string[] = []) {
  const env = Object.entries(settings).map(([key, value]) => [
    `LOOPNAS_LAB_${key}`,
    process.env[`LOOPNAS_LAB_${key}`] ?? value,
  ]);
  return {
    test: {
      name,
      include: [`test/${name}/**/*.test.ts`, ...borrowed],
      env: { ...Object.fromEntries(env), LOOPNAS_TEST_TIER: name },
      setupFiles: 'test/support/lab-setup.ts',
      testTimeout: 12 * MINUTE,
      hookTimeout: 12 * MINUTE,
      maxConcurrency: 3,
    },
  };
}
