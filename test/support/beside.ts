// Further processes, run in the agent's container beside the lab's own.
import { randomUUID } from 'node:crypto';
import { createInterface } from 'node:readline';
import { execa } from 'execa';
import { exec, HopelessError, httpPorts, kubectl, waitFor } from '../lab/index.ts';
import { otherThan, sh } from './nodes.ts';
import { unique } from './storage.ts';
import { agentOn, childOf, theController } from './workloads.ts';

// The agent's container sees it too.
const TEST_DIR = '/var/lib/kubelet/loopnas-test';

let elsewhere;

/** Runs `loopnas` with the admin's kubeconfig, on the node that has no controller, whose one CPU is less busy. */
export async function loopnasElsewhere(args) {
  const node = otherThan((await theController()).node);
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
    await (await agentOn(node)).containerPid(),
    '-m',
    '-p',
    '-r',
    '-w',
    'env',
    '-i',
    ...variables,
  ];
}

/** Starts a further workload inside the agent's container, where nothing restarts it or backs off. */
export async function startBeside(node, argv, env = {}, httpPort = 0) {
  const enter = [...(await enterAgent(node, env)), ...argv, `--http-port=${httpPort}`];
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
  const KUBECONFIG = `${TEST_DIR}/kubeconfig-${randomUUID()}`;
  await exec(node, ['install', '-D', '-m600', '/dev/stdin', KUBECONFIG], { input: stdout });
  return { KUBECONFIG };
}

/** An agent for flex alone, with mounts and a shim of its own. Each `start` finds what the last one left. */
export function ownAgent(node, { program = 'loopnas', env = {} } = {}) {
  const pluginDir = `${TEST_DIR}/${unique('plugins')}`;
  const runDir = `/run/loopnas/${unique('agent')}`;
  const flags = ['--csi=off', `--run-dir=${runDir}`, `--plugin-dir=${pluginDir}`];
  return {
    pluginDir,
    runDir,
    start: (...more) => startBeside(node, [program, 'agent', ...flags, ...more], env),
  };
}

/** Copies a bundle to a node, and gives the path of its program in the agent's container. */
export async function lendBundle(node, bundle) {
  const folder = `${TEST_DIR}/${unique('bundle')}`;
  const unpack = 'mkdir -p "$1"; cd "$1"; tar -x; ln -s /opt/loopnas/node_modules .';
  await execa('tar', ['-cC', bundle, '.'], { encoding: 'buffer' }).pipe(
    exec(node, ['sh', '-ec', unpack, 'sh', folder]),
  );
  return `${folder}/loopnas.cjs`;
}

/** A controller whose schedules and back-offs need no waiting. The lab's own must have been stopped. */
export async function startSkippingController(node, ...flags) {
  const clock = `${TEST_DIR}/skipping-clock.cjs`;
  await exec(node, ['install', '-D', '/dev/stdin', clock], {
    inputFile: `${import.meta.dirname}/skipping-clock.cjs`,
  });
  const env = { ...(await lendKubeconfig(node)), NODE_OPTIONS: `--require=${clock}` };
  const controller = await startBeside(
    node,
    ['loopnas', 'controller', '--no-leader-election', ...flags],
    env,
    httpPorts.controller,
  );
  const skips = () => controller.lines.filter((line) => line === 'skipped a minute').length;
  return {
    ...controller,
    component: 'controller',
    async skipMinute() {
      const before = skips();
      await sh(node, 'kill -USR2 "$1"', controller.pid);
      await waitFor('the clock to skip', () => skips() > before, { intervalMs: 50 });
    },
  };
}
