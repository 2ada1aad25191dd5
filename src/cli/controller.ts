import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Command, Option } from 'commander';
import { serveStatus } from '../base/http.ts';
import { log } from '../base/log.ts';
import { LOOPNAS, statusDir } from '../base/names.ts';
import { clusterView, reportErasures } from '../controller/cluster-view.ts';
import { clusterVolumes } from '../controller/cluster-volumes.ts';
import { Controller } from '../controller/controller.ts';
import { Healer } from '../controller/healing/healer.ts';
import { serveBoard } from '../controller/status/server.ts';
import { hasCluster, KubeClient } from '../kube/client.ts';
import { Events } from '../kube/events.ts';
import { NftTable } from '../linux/nftables.ts';
import { requireOpenPort } from '../share/knock.ts';
import { LoginFilter } from '../share/login-filter.ts';
import { SharePool } from '../share/pool.ts';
import { AddressRedirects } from '../share/redirects.ts';
import { statusSocket } from '../status/socket.ts';
import { newRequester, type Requester } from '../volume/fencing/lock.ts';
import { Volumes } from '../volume/volumes.ts';
import { onOffOption } from './support/on-off.ts';
import { addWorkloadOptions, exitWhenIdle, stopSignal, type WorkloadOptions } from './support/workload.ts';

interface Options extends WorkloadOptions {
  namespace: string;
  leaderElection: boolean;
  watch: boolean;
  replacePods: 'on' | 'off';
}

export const command = addWorkloadOptions(new Command('controller'), 9761)
  .description('make a volume for each claim, and retire those of released PVs')
  .addOption(
    new Option('--namespace <name>', 'where the Lease and the agents are')
      .env('POD_NAMESPACE')
      .default(LOOPNAS),
  )
  .addOption(
    onOffOption(
      'replace-pods',
      'delete pods whose volume has stopped, or whose class has failoverAfter and whose node is unreachable',
    ),
  )
  .option('--no-leader-election', 'work without holding the Lease')
  .option('--csi-endpoint <unix://path>', 'also serve the CSI Controller service there')
  .option(
    '--no-watch',
    'leave the making, growing and deleting of volumes and VolumeSnapshots to the standard CSI sidecars',
  )
  .action(run);

async function run(options: Options): Promise<void> {
  const signal = stopSignal();
  const pool = new SharePool().releaseWhenIdle();
  if (options.followAddress === 'on')
    new AddressRedirects(new NftTable('loopnas_controller_moved', join(tmpdir(), 'redirects.nft'))).follow(
      () => pool.servers(),
    );
  if (options.loginLimit === 'on') {
    const filter = new LoginFilter(
      new NftTable('loopnas_controller_logins', join(tmpdir(), 'logins.nft')),
      () => pool.logins(),
    );
    pool.onMounted = () => void filter.update();
    filter.start();
  }
  const requester = newRequester(`controller-on-${options.nodeName}`);

  const controller =
    hasCluster() || !options.csiEndpoint ? await newController(options, pool, requester) : undefined;
  await serveStatus(options.httpPort, () => controller?.isReady() ?? true);
  if (options.csiEndpoint) await serveCsi(options.csiEndpoint, pool, requester);
  log.info('started');

  const identity = `${options.nodeName}_${randomBytes(4).toString('hex')}`;
  const election = options.leaderElection ? { namespace: options.namespace, identity } : undefined;
  await (controller ? controller.run(election, signal) : once(signal, 'abort'));
  await exitWhenIdle();
}

async function newController(
  { namespace, nodeName, replacePods, watch }: Options,
  pool: SharePool,
  requester: Requester,
): Promise<Controller> {
  const client = new KubeClient();
  // A faulty kubeconfig should end the process, where a watch would only try again.
  await client.connect();
  const events = new Events(client);
  const healer = new Healer({ client, events, namespace, nodeName, replacesPods: replacePods === 'on' });
  const controller = new Controller(
    { client, events, store: pool, requester, namespace, hasSidecars: !watch },
    healer,
  );
  controller.exportMetrics(pool);
  if (statusDir())
    await serveBoard(
      controller.newBoard(requireOpenPort),
      statusSocket(),
      fileURLToPath(new URL('page', import.meta.url)),
    );
  return controller;
}

async function serveCsi(endpoint: string, pool: SharePool, requester: Requester): Promise<void> {
  const [{ parseEndpoint, serve }, { identityService }, { controllerService }] = await Promise.all([
    import('../csi/server.ts'),
    import('../csi/identity.ts'),
    import('../csi/controller-service.ts'),
  ]);
  const client = hasCluster() ? new KubeClient() : undefined;
  const volumes = new Volumes({
    ...{ store: pool, requester, cluster: client && clusterView(client) },
    onErased: client && reportErasures(new Events(client)),
  });
  volumes.trashKeeper.start();
  const cluster = client && clusterVolumes(client);
  await serve(parseEndpoint(endpoint), [identityService, controllerService({ volumes, cluster })]);
}
