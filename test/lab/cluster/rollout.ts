import { z } from 'zod';
import { HopelessError, waitFor } from '../host/wait.ts';
import { nodeNames } from '../network/addresses.ts';
import { kubectl } from './kubectl.ts';

const namespace = '--namespace=loopnas';
const workloads = ['deployment/loopnas-controller', 'daemonset/loopnas-agent'];

const containerStatus = z.object({
  ready: z.boolean(),
  restartCount: z.number(),
  state: z.object({ waiting: z.object({ reason: z.string().optional() }).optional() }),
  lastState: z.object({ terminated: z.object({ exitCode: z.number() }).optional() }),
});

const podSchema = z.object({
  metadata: z.object({
    name: z.string(),
    deletionTimestamp: z.string().optional(),
    ownerReferences: z.array(z.object({ name: z.string() })).default([]),
  }),
  spec: z.object({ containers: z.array(z.object({ image: z.string() })) }),
  status: z.object({ containerStatuses: z.array(containerStatus).default([]) }),
});

type Pod = z.infer<typeof podSchema>;

/** Waits until only ready pods of `image` are left, and gives up at once on one that keeps crashing. */
export async function waitForRollout(image: string): Promise<void> {
  await waitFor(
    'the loopnas pods to be ready',
    async () => {
      const pods = await listPods();
      const crashing = pods.find((pod) => runsImage(pod, image) && keepsCrashing(pod));
      if (crashing) throw await explainCrash(crashing);
      if (pods.length <= nodeNames.length || !pods.every((pod) => runsImage(pod, image) && isReady(pod))) {
        throw new Error(`\n${(await kubectl(['get', 'pods', namespace, '--output=wide'])).stdout}`);
      }
      // The manifests may have changed more than the image.
      for (const workload of workloads)
        await kubectl(['rollout', 'status', namespace, workload, '--timeout=5s']);
      return true;
    },
    { timeoutMs: 480_000, intervalMs: 2000 },
  );
}

async function listPods(): Promise<Pod[]> {
  const { stdout } = await kubectl(['get', 'pods', namespace, '--output=json']);
  const { items } = z.object({ items: z.array(podSchema) }).parse(JSON.parse(stdout));
  return items.filter((pod) =>
    pod.metadata.ownerReferences.some(({ name }) => /^loopnas-(controller|agent)/.test(name)),
  );
}

function runsImage(pod: Pod, image: string): boolean {
  return !pod.metadata.deletionTimestamp && pod.spec.containers.some((entry) => entry.image === image);
}

function isReady({ status: { containerStatuses } }: Pod): boolean {
  return containerStatuses.length > 0 && containerStatuses.every(({ ready }) => ready);
}

/** An exit status above 128 comes from a signal or a lost node, which tests cause on purpose. */
function keepsCrashing(pod: Pod): boolean {
  return pod.status.containerStatuses.some(({ restartCount, state, lastState }) => {
    const exitCode = lastState.terminated?.exitCode ?? 0;
    return (
      restartCount >= 2 && state.waiting?.reason === 'CrashLoopBackOff' && exitCode > 0 && exitCode <= 128
    );
  });
}

async function explainCrash({ metadata: { name } }: Pod): Promise<Error> {
  const { all } = await kubectl(['logs', namespace, name, '--tail=30'], { all: true, reject: false });
  return new HopelessError(`The pod ${name} keeps crashing:\n${all}`);
}
