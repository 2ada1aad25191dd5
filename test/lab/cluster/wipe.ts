import { together } from '../host/wait.ts';
import { nodeNames } from '../network/addresses.ts';
import { exec } from '../nodes/exec.ts';
import { waitUntilReady } from '../nodes/lifecycle.ts';
import { resetControlPlane } from './control-plane.ts';

/**
 * Loses the cluster: etcd starts empty, and both nodes, which must be up, register again. The
 * share stays as it is. loopnas is gone with the rest, until the next `up`.
 */
export async function wipeCluster(): Promise<void> {
  // A kubelet registers its node only when it starts.
  await controlKubelets('stop');
  await resetControlPlane();
  await controlKubelets('start');
  await together(nodeNames.map(waitUntilReady));
}

async function controlKubelets(verb: 'stop' | 'start'): Promise<void> {
  await together(nodeNames.map((node) => exec(node, ['systemctl', verb, 'kubelet'], { stdin: 'ignore' })));
}
