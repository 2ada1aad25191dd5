// The lab's own agents and controller. They are pods where there is a kubelet, and else services of systemd.
import {
  controllerNode,
  currentSettings,
  exec,
  httpPorts,
  kubectl,
  waitFor,
  waitUntilServing,
} from '../lab/index.ts';
import { list } from './api.ts';
import { sh } from './nodes.ts';
import { logOf } from './pods.ts';

const hasPods = () => currentSettings().hasKubelet;

export async function podsOf(component) {
  if (!hasPods()) throw new Error('A lab with no kubelet has no pods.');
  const pods = await list('Pod', 'loopnas', `labelSelector=app.kubernetes.io/component=${component}`);
  return pods.filter(({ metadata }) => !metadata.deletionTimestamp);
}

export async function agentOn(node) {
  if (!hasPods()) return asService('agent', node);
  return asPod(
    'agent',
    (await podsOf('agent')).find(({ spec }) => spec.nodeName === node),
  );
}

export async function theController() {
  if (!hasPods()) return asService('controller', controllerNode());
  return asPod('controller', (await podsOf('controller'))[0]);
}

function asPod(component, pod) {
  const node = pod.spec.nodeName;
  const pidFile = () =>
    `/run/containerd/io.containerd.runtime.v2.task/k8s.io/${pod.status.containerStatuses[0].containerID.replace('containerd://', '')}/init.pid`;
  return {
    component,
    node,
    pod,
    log: () => logOf(pod),
    /** The host's id of the first process in the container. */
    containerPid: () => sh(node, 'cat "$1"', pidFile()),
    exec: (argv, options) =>
      kubectl(
        ['-n', 'loopnas', 'exec', ...(options?.input ? ['-i'] : []), pod.metadata.name, '--', ...argv],
        options,
      ),
  };
}

// No value in the manifests' environment has a space.
const ENTER = String.raw`pid=$(cat "$0"); exec nsenter -t $pid -m -p -r -w env -i $(tr '\0' ' ' </proc/$pid/environ) "$@"`;

function asService(component, node) {
  const pidFile = `/run/loopnas-${component}.pid`;
  return {
    component,
    node,
    log: () => sh(node, 'cat "$1"', `/var/log/loopnas-${component}.log`),
    containerPid: () => sh(node, 'cat "$1"', pidFile),
    exec: (argv, options) =>
      exec(node, ['sh', '-ec', ENTER, pidFile, ...argv], {
        ...(!options?.input && { stdin: 'ignore' }),
        ...options,
      }),
  };
}

/** The host's id of loopnas itself, below the container's init. */
export async function workloadPid(workload) {
  return childOf(workload.node, await workload.containerPid());
}

export async function childOf(node, pid) {
  return (await sh(node, 'cat "/proc/$1/task/$1/children"', pid)).trim().split(' ')[0];
}

export const agentReady = (node) => waitUntilServing(node, 'agent');

export async function rolledOut() {
  for (const workload of ['daemonset/loopnas-agent', 'deployment/loopnas-controller']) {
    await kubectl(['-n', 'loopnas', 'rollout', 'status', workload, '--timeout=6m']);
  }
}

/** Waits until another has taken its place. */
export async function killWorkload(workload) {
  const pid = await workloadPid(workload);
  await sh(workload.node, 'kill -9 "$1"', pid);
  await waitFor(`a new ${workload.component}`, () =>
    sh(workload.node, 'pgrep -f "^node .*loopnas $1" | grep -vx "$2"', workload.component, pid),
  );
  await rolledOut();
}

export const metricsOf = ({ node, component }) =>
  sh(node, 'curl -sf -m 20 "http://127.0.0.1:$1/metrics"', httpPorts[component]);

/** Runs `loopnas` as the docs say: in the controller's container, or in the given one. */
export async function loopnas(args, { inside = undefined, ...options } = {}) {
  // On a node, much of a command's time would go into compiling it again.
  const argv = ['env', 'NODE_COMPILE_CACHE=/tmp/compiled', 'loopnas', ...args];
  return (inside ?? (await theController())).exec(argv, { reject: false, ...options });
}

/** Leaves claims to the test's own controllers. Returns the function that brings the lab's back. */
export async function stopController() {
  const { node } = await theController();
  if (!hasPods()) {
    await sh(node, 'systemctl stop loopnas@controller');
    return () =>
      sh(node, 'systemctl start loopnas@controller').then(() => waitUntilServing(node, 'controller'));
  }
  const scale = (replicas) =>
    kubectl(['-n', 'loopnas', 'scale', 'deploy/loopnas-controller', `--replicas=${replicas}`]);
  await scale(0);
  await waitFor('the controller to stop', async () => (await sh(node, 'ss -Hltn sport = :9761')) === '');
  return () => scale(1).then(rolledOut);
}
