import { join } from 'node:path';
import type { HealthMonitor } from '../agent/health/monitor.ts';
import type { AgentNode } from '../agent/node.ts';
import { LOOPNAS } from '../base/names.ts';
import { SharePool } from '../share/pool.ts';
import { Volumes } from '../volume/volumes.ts';
import { controllerService } from './controller-service.ts';
import { identityService } from './identity.ts';
import { nodeService } from './node-service.ts';
import { register } from './registration.ts';
import { parseEndpoint, serve } from './server.ts';

/** Serves the kubelet in `kubeletDir`, and any other orchestrator at `endpoint`. */
export async function serveAgent(
  node: AgentNode,
  health: HealthMonitor,
  { kubeletDir, endpoint }: { kubeletDir?: string; endpoint?: string },
): Promise<void> {
  const services = [identityService, nodeService(node, health)];
  if (kubeletDir) {
    const socket = join(kubeletDir, 'plugins', LOOPNAS, 'csi.sock');
    await serve(socket, services);
    await register(join(kubeletDir, 'plugins_registry', `${LOOPNAS}-reg.sock`), socket);
  }
  if (endpoint) {
    const requester = { ...node.settings.requester, lingerMs: 0 };
    const volumes = new Volumes({ store: new SharePool().releaseWhenIdle(), requester });
    volumes.trashKeeper.start();
    await serve(parseEndpoint(endpoint), [...services, controllerService({ volumes })]);
  }
}
