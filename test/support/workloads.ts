// loopnas's own pods, and further processes run from its image.
import { randomUUID } from 'node:crypto';
import { createInterface } from 'node:readline';
import { exec, HopelessError, kubectl, waitFor } from '../lab/index.ts';
import { api, list, pathOf } from './api.ts';
import { otherThan, sh } from './nodes.ts';

export async function podsOf(component) {
  const pods = await list('Pod', 'loopnas', `labelSelector=app.kubernetes.io/component=${component}`);
  return pods.filter(({ metadata }) => !metadata.deletionTimestamp);
}

export async function agentOn(node) {
  return (await podsOf('agent')).find(({ spec }) => spec.nodeName === node);
}

export const logOf = (pod) => api('GET', `${pathOf(pod)}/log`);

/** The host's id of the first process in a pod's container. */
export async function containerPid({ spec, status }) {
  const id = status.containerStatuses[0].containerID.replace('containerd://', '');
  return sh(
    spec.nodeName,
    'cat "/run/containerd/io.containerd.runtime.v2.task/k8s.io/$1/init.pid"; echo',
    id,
  );
}

/** The host's id of loopnas itself, below the container's init. */
export async function workloadPid(pod) {
  return childOf(pod.spec.nodeName, await containerPid(pod));
}

async function childOf(node, pid) {
  return (await sh(node, 'cat "/proc/$1/task/$1/children"', pid)).trim().split(' ')[0];
}

export function agentReady(node) {
  const isReady = async () => (await sh(node, 'curl -sf -m 5 http://127.0.0.1:9762/readyz')) === 'ok';
  return waitFor(`the agent on ${node}`, isReady, { timeoutMs: 400_000, intervalMs: 1000 });
}

export async function rolledOut() {
  for (const workload of ['daemonset/loopnas-agent', 'deployment/loopnas-controller']) {
    await kubectl(['-n', 'loopnas', 'rollout', 'status', workload, '--timeout=6m']);
  }
}

export const metricsOf = (pod) =>
  sh(
    pod.spec.nodeName,
    'curl -sf -m 20 "http://127.0.0.1:$1/metrics"',
    pod.spec.containers[0].ports[0].containerPort,
  );

/** Runs `loopnas` as the docs say: by kubectl exec in the controller's pod, or in the given one. */
export function loopnas(args, { pod = undefined, ...options } = {}) {
  const where = pod?.metadata.name ?? 'deploy/loopnas-controller';
  return kubectl(
    ['-n', 'loopnas', 'exec', ...(options.input ? ['-i'] : []), where, '--', 'loopnas', ...args],
    { reject: false, ...options },
  );
}

let elsewhere;

/** The same, with the admin's kubeconfig, on the node that has no controller. Each start costs an emulated node seconds. */
export async function loopnasElsewhere(args) {
  const [{ spec }] = await podsOf('controller');
  const node = otherThan(spec.nodeName);
  const enter = await enterAgent(node, await (elsewhere ??= lendKubeconfig(node)));
  return exec(node, [...enter, 'loopnas', ...args], { reject: false, stdin: 'ignore' });
}

/** The words that run a command inside the agent's container. */
export async function enterAgent(node, env = {}) {
  const variables = Object.entries({
    PATH: '/usr/local/bin:/usr/bin:/usr/sbin',
    NODE_NAME: node,
    ...env,
  }).map(([name, value]) => `${name}=${value}`);
  return [
    'nsenter',
    '-t',
    await containerPid(await agentOn(node)),
    '-m',
    '-p',
    '-r',
    '-w',
    'env',
    '-i',
    ...variables,
  ];
}

/** Starts a further workload inside the agent's container, where the kubelet neither restarts it nor backs off. */
export async function startBeside(node, argv, env = {}) {
  const enter = [...(await enterAgent(node, env)), ...argv, '--http-port=0'];
  const subprocess = exec(node, ['sh', '-c', 'echo $$; exec "$@" 2>&1', 'sh', ...enter], {
    reject: false,
    stdin: 'ignore',
  });
  const lines = [];
  let isRunning = true;
  const ended = subprocess.then(() => (isRunning = false));
  createInterface(subprocess.stdout).on('line', (line) => lines.push(line));
  await waitFor(
    `${argv.join(' ')} to start`,
    () => {
      if (!isRunning) throw new HopelessError(lines.join('\n'));
      return lines.some((line) => line.includes('"msg":"started"'));
    },
    { intervalMs: 100 },
  ).catch((error) => {
    // A caller that tries again must not end up with two.
    subprocess.kill();
    throw error;
  });
  const pid = await childOf(node, lines[0]);
  const signal = async (name) => {
    if (isRunning) await sh(node, 'kill -s "$1" "$2" || true', name, pid);
    await ended;
    return (await subprocess).exitCode;
  };
  return { node, pid, lines, ended, signal, stop: () => signal('KILL') };
}

/** Where `startBeside` finds the admin's kubeconfig. */
export async function lendKubeconfig(node) {
  const { stdout } = await kubectl(['config', 'view', '--raw', '--flatten']);
  const KUBECONFIG = `/var/lib/kubelet/loopnas-test/kubeconfig-${randomUUID()}`;
  await exec(node, ['install', '-D', '-m600', '/dev/stdin', KUBECONFIG], { input: stdout });
  return { KUBECONFIG };
}

/** Leaves claims to the test's own controllers. Returns the function that brings the Deployment's back. */
export async function stopController() {
  const scale = (replicas) =>
    kubectl(['-n', 'loopnas', 'scale', 'deploy/loopnas-controller', `--replicas=${replicas}`]);
  const [{ spec }] = await podsOf('controller');
  await scale(0);
  await waitFor(
    'the controller to stop',
    async () => (await sh(spec.nodeName, 'ss -Hltn sport = :9761')) === '',
  );
  return () => scale(1).then(rolledOut);
}
