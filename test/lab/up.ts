import { existsSync } from 'node:fs';
import { readlink, symlink } from 'node:fs/promises';
import { ensureClients } from './artefacts/clients.ts';
import { ensureIdentity } from './artefacts/identity.ts';
import { ensureKernel } from './artefacts/kernel.ts';
import { ensureKubernetes } from './artefacts/kubernetes.ts';
import { ensureNodeTree } from './artefacts/node-tree.ts';
import { startControlPlane } from './cluster/control-plane.ts';
import { deployLoopnas } from './cluster/deploy.ts';
import { kubectl } from './cluster/kubectl.ts';
import { tearDown } from './down.ts';
import { isRunning } from './host/daemon.ts';
import { withLock } from './host/lock.ts';
import { installHostPackages } from './host/packages.ts';
import { step } from './host/progress.ts';
import { isRoot } from './host/root.ts';
import { together, waitFor } from './host/wait.ts';
import { buildImage, ensureBaseImages, loopnasSource } from './images/build.ts';
import { loopnasRepository, pauseImage, testImage } from './images/names.ts';
import { pushImage, startRegistry } from './images/registry.ts';
import { publishTestImages } from './images/test-image.ts';
import { nodeNames, sambaHostNumber, type NodeName } from './network/addresses.ts';
import { startDns } from './network/dns.ts';
import { createNetwork, heal } from './network/links.ts';
import { namespaceFile } from './network/namespace.ts';
import { ensureNodeDisk, kernelOf } from './nodes/disk.ts';
import { ensureImageDisk } from './nodes/image-disk.ts';
import { boot, setDelay } from './nodes/lifecycle.ts';
import { diskLink } from './nodes/machine.ts';
import { defaultUser } from './samba/accounts.ts';
import { copyShippedConfig, createServer, mainServerName, samba } from './samba/server.ts';

export interface UpOptions {
  /** Leaves out loopnas: its image, its manifests, the Secret and the StorageClass. */
  bare?: boolean;
}

/** Brings the lab to a healthy state from any other, doing only the work that is needed. */
export async function up({ bare = false }: UpOptions = {}): Promise<void> {
  if (!isRoot()) throw new Error('The lab needs root.');
  await withLock('lab', async () => {
    await installHostPackages();
    const [nodeTree] = await together([ensureNodeTree(), ensureDownloads(bare), ensureKubernetes()]);
    const disk = await ensureNodeDisk(nodeTree);
    if (!(await isStandingOn(disk))) await layOut(disk);

    await together([startRegistry(), startDns(), startSamba()]);
    const [image] = await together([
      bare ? undefined : publishLoopnas(),
      publishTestImages(nodeTree),
      step('Starting the control plane', startCluster),
    ]);
    await ensureImageDisk(nodeTree, [pauseImage, testImage, ...(image ? [image] : [])]);
    await step('Starting the nodes', () => together(nodeNames.map(startNode)));
    if (image) await step('Rolling out loopnas', () => deployLoopnas(image));
  });
}

async function ensureDownloads(bare: boolean): Promise<void> {
  await together([
    ensureIdentity(),
    ensureClients(),
    ...nodeNames.map((node) => ensureKernel(kernelOf[node])),
  ]);
  if (!bare) await ensureBaseImages();
}

/** No fault that the lab offers stops the registry. If it is gone, so is the whole last run. */
async function isStandingOn(disk: string): Promise<boolean> {
  const current = await readlink(diskLink).catch(() => undefined);
  return current === disk && existsSync(namespaceFile) && (await isRunning('registry'));
}

async function layOut(disk: string): Promise<void> {
  await tearDown();
  await createNetwork();
  await createServer({ name: mainServerName }, sambaHostNumber);
  // Last, because it marks the layout as whole.
  await symlink(disk, diskLink);
}

async function startSamba(): Promise<void> {
  await copyShippedConfig(mainServerName);
  await samba.setUser(defaultUser.username, defaultUser.password);
  await samba.start();
}

async function startCluster(): Promise<void> {
  await startControlPlane();
  const token = ['get', 'serviceaccount', 'default', '--namespace=default', '--output=jsonpath={.secrets}'];
  await waitFor('the default service account, which pods need', async () => (await kubectl(token)).stdout);
}

async function startNode(node: NodeName): Promise<void> {
  await heal(node);
  await boot(node);
  await setDelay(node, 0);
}

async function publishLoopnas(): Promise<string> {
  const local = await buildImage(loopnasSource);
  const image = loopnasRepository + local.slice(local.lastIndexOf(':'));
  await pushImage(local, image);
  return image;
}
