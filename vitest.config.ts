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

// vitest starts the largest files first. These are slow for their size, and would run alone at the end.
const SLOW_FILES = [
  ...['enforcing/pods', 'backups/fire', 'admin/status', 'backups/round-trip', 'healing/failover'],
  ...['moves/refusals', 'moves/in-and-on', 'healing/poweroff', 'backups/killed-prune'],
  ...['soak/short', 'kerberos/logins', 'kerberos/expiry', 'lives/trash', 'releases/upgrade'],
  ...['snapshots/commands', 'snapshots/schedule', 'encryption/copies'],
];

class SlowFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]) {
    const slow = SLOW_FILES.flatMap((name) =>
      files.filter(({ moduleId }) => moduleId.endsWith(`/${name}.test.ts`)),
    );
    return [...new Set([...slow, ...(await super.sort(files))])];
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
