import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Argument, Command, InvalidArgumentError, Option } from 'commander';
import { startChore } from '../agent/background/chores.ts';
import { startBackgroundWork } from '../agent/background/scheduler.ts';
import { exportNodeMetrics } from '../agent/health/metrics.ts';
import { HealthMonitor } from '../agent/health/monitor.ts';
import { ensureStatusKey, readStatusKey, StatusReporter } from '../agent/health/reporter.ts';
import { formatPublicKey, STATUS_PATH } from '../agent/health/stop-report.ts';
import { surveyNode } from '../agent/health/survey.ts';
import { VOLUMES_PATH } from '../agent/health/volume-report.ts';
import { AgentNode } from '../agent/node.ts';
import { installShutdownUnit } from '../agent/shutdown/unit.ts';
import { serveViews } from '../agent/snapshots/views.ts';
import { SnapshotWatcher } from '../agent/snapshots/watcher.ts';
import { messageOf, Problem } from '../base/errors.ts';
import { serveStatus } from '../base/http.ts';
import { log } from '../base/log.ts';
import { FLEX_DRIVER, FLEX_DRIVERS } from '../base/names.ts';
import { answerCall } from '../flex/calls.ts';
import { openChannel } from '../flex/channel.ts';
import { installShim } from '../flex/install.ts';
import { installUdevRule } from '../linux/udev.ts';
import { keepChrootsOnHost } from '../share/kerberos/chroot.ts';
import { AddressRedirects } from '../share/redirects.ts';
import { newRequester } from '../volume/fencing/lock.ts';
import { addNodeOptions, type NodeOptions } from './support/node-options.ts';
import { onOffOption } from './support/on-off.ts';
import {
  addWorkloadOptions,
  exitWhenIdle,
  intervalOption,
  stopSignal,
  TERMINATION_LOG,
  type WorkloadOptions,
} from './support/workload.ts';

interface Options extends WorkloadOptions, NodeOptions {
  flexDriver: string[];
  trimInterval: number;
  keepaliveInterval: number;
  snapshotPollInterval: number;
  sealKey: string;
  releaseAtShutdown: 'on' | 'off';
}

// The kubelet gives up on a pod's volumes after two minutes, and then shows no reason.
const DEADLINE_MS = 100_000;
// Long enough for an old pod to stop, so that a rolling update does not wait out the kubelet's backoff.
const LINGER_MS = 10_000;
// The pod's containers share their /tmp.
const STATUS_KEY = join(tmpdir(), 'status.key');

export const command = addNodeOptions(addWorkloadOptions(new Command('agent'), 9762))
  .description("mount volumes for this node's kubelet")
  .addArgument(
    new Argument('[step]', "only make the key that signs /status, as the pod's init container does").choices([
      'make-key',
    ]),
  )
  .addOption(
    new Option('--flex-driver <vendor/name>', 'also serve as this FlexVolume driver; repeatable')
      .argParser(addDriver)
      .default([], 'none'),
  )
  .option('--csi-endpoint <unix://path>', 'also serve all CSI services there, for other orchestrators')
  .addOption(
    intervalOption(
      '--trim-interval <interval>',
      'how often to give deleted space back to the server, or off',
      '24h',
    ),
  )
  .addOption(
    intervalOption('--keepalive-interval <interval>', 'how often to read each mounted image, or off', '5s'),
  )
  .addOption(
    intervalOption(
      '--snapshot-poll-interval <interval>',
      'how often to look on the share for requests to copy a mounted volume, or off',
      '2s',
    ),
  )
  .addOption(
    onOffOption(
      'release-at-shutdown',
      "have the host's systemd release the volumes before the network goes down",
    ),
  )
  .option('--seal-key <file>', 'the key to the Secrets that the controller seals', '/etc/loopnas/seal/key')
  .action((step: string | undefined, options: Options) => (step ? makeKey() : run(options)));

function makeKey(): void {
  if (!existsSync(TERMINATION_LOG))
    throw new Problem(
      'missing',
      `${TERMINATION_LOG} does not exist: run make-key only as the agent's init container`,
    );
  writeFileSync(TERMINATION_LOG, formatPublicKey(ensureStatusKey(STATUS_KEY)));
}

async function run(options: Options): Promise<void> {
  const signal = stopSignal();
  let isReady = false;
  const reporter = new StatusReporter(readStatusKey(STATUS_KEY));
  // The port also keeps a second agent from this node.
  const routes = new Map([[STATUS_PATH, reporter.answer.bind(reporter)]]);
  await serveStatus(options.httpPort, () => isReady, routes);
  keepChrootsOnHost();
  const requester = newRequester(options.nodeName, { lingerMs: LINGER_MS });
  const node = new AgentNode({
    runDir: options.runDir,
    requester,
    deadlineMs: DEADLINE_MS,
    filterResets: options.resetFilter === 'on',
    filterLogins: options.loginLimit === 'on',
    sealKeyPath: options.sealKey,
  });
  const health = new HealthMonitor(node, reporter);
  startBackgroundWork(node, health, options.trimInterval);
  health.start(options.keepaliveInterval);
  new SnapshotWatcher(node, health).start(options.snapshotPollInterval);
  await serveViews(node);
  exportNodeMetrics(node, health);
  routes.set(VOLUMES_PATH, (query, response) => reporter.send(surveyNode(node, health), query, response));
  // With no servers, it removes what an earlier agent left.
  new AddressRedirects(node.tableFor('moved')).follow(() =>
    options.followAddress === 'on' ? node.pool.servers() : [],
  );
  node.loginFilter.start();

  await installUdevRule().catch((error: unknown) =>
    log.warn(
      `udev will read the volumes' loop devices, since its rule could not be written: ${messageOf(error)}`,
    ),
  );
  if (options.releaseAtShutdown === 'on')
    startChore('preparing for a shutdown', () => installShutdownUnit(node.settings.runDir));
  if (options.flex === 'on') await serveFlex(node, options);
  if (options.csi === 'on' || options.csiEndpoint) {
    const { serveAgent } = await import('../csi/agent-sockets.ts');
    await serveAgent(node, health, {
      kubeletDir: options.csi === 'on' ? options.kubeletDir : undefined,
      endpoint: options.csiEndpoint,
    });
  }
  isReady = true;
  log.info({ volumes: node.attachments.all().length }, 'started');

  if (!signal.aborted) await once(signal, 'abort');
  await node.targets.onIdle();
  await exitWhenIdle();
}

async function serveFlex(node: AgentNode, { pluginDir, flexDriver, csi }: Options): Promise<void> {
  const channelDir = join(node.settings.runDir, 'flex');
  openChannel(channelDir, (words) => answerCall(node, words));
  for (const driver of [...FLEX_DRIVERS, ...flexDriver]) {
    try {
      await installShim(pluginDir, driver, channelDir);
    } catch (error) {
      // A read-only /usr, or another driver's file in the way, is no reason to stop serving the other volumes.
      const message = `cannot serve ${driver} from ${pluginDir}: ${messageOf(error)}`;
      if (driver === FLEX_DRIVER && csi === 'off') throw new Problem('unsupported', message);
      log.error(message);
    }
  }
}

function addDriver(driver: string, drivers: string[]): string[] {
  if (/^[a-z0-9][\w.-]{0,62}\/[a-z0-9][\w.-]{0,62}$/i.test(driver)) return [...drivers, driver];
  throw new InvalidArgumentError('Write it as vendor/name, such as juliohm/cifs.');
}
