import { existsSync } from 'node:fs';
import { readlink, symlink } from 'node:fs/promises';
import { ensureClients } from './artefacts/clients.ts';
import { ensureIdentity } from './artefacts/identity.ts';
import { ensureKernel } from './artefacts/kernel.ts';
import { ensureKubernetes } from './artefacts/kubernetes.ts';
import { ensureNodeTree } from './artefacts/node-tree.ts';
import { startControlPlane } from './cluster/control-plane.ts';
import { deployLoopnas } from './cluster/deploy.ts';
import { tearDown } from './down.ts';
import { isRunning } from './host/daemon.ts';
import { withLock } from './host/lock.ts';
import { installHostPackages } from './host/packages.ts';
import { report, step } from './host/progress.ts';
import { isRoot } from './host/root.ts';
import { together } from './host/wait.ts';
import { buildImage, loopnasSource } from './images/build.ts';
import { loopnasRepository, pauseImage, testImage } from './images/names.ts';
import { pushImage, startRegistry } from './images/registry.ts';
import { publishTestImages } from './images/test-image.ts';
import { nodeNames, sambaHostNumber, type NodeName } from './network/addresses.ts';
import { startDns } from './network/dns.ts';
import { createNetwork, heal } from './network/links.ts';
import { namespaceFile } from './network/namespace.ts';
import { ensureNodeDisk } from './nodes/disk.ts';
import { ensureImageDisk } from './nodes/image-disk.ts';
import { boot, setDelay } from './nodes/lifecycle.ts';
import { diskLink } from './nodes/machine.ts';
import { defaultUser } from './samba/accounts.ts';
import { copyShippedConfig, createServer, mainServerName, samba } from './samba/server.ts';
import { requestedSettings, saveSettings, type LabSettings } from './settings.ts';

export interface UpOptions {
  /** Leaves out loopnas: its image, its manifests, the Secret and the StorageClass. */
  bare?: boolean;
}

/** Brings the lab to a healthy state from any other, doing only the work that is needed. */
export async function up({ bare = false }: UpOptions = {}): Promise<void> {
  if (!isRoot()) throw new Error('The lab needs root.');
  const settings = requestedSettings();
  report(describe(settings));
  await withLock('lab', async () => {
    await installHostPackages(settings);
    const [nodeTree] = await together([
      ensureNodeTree(),
      ensureDownloads(settings),
      bare || buildImage(loopnasSource),
      ensureKubernetes(settings.kubernetes),
    ]);
    const disk = await ensureNodeDisk(nodeTree, settings);
    if (!(await isStandingOn(disk))) await layOut(disk, settings);

    await together([startRegistry(), startDns(), startSamba()]);
    const [image] = await together([
      bare ? undefined : publishLoopnas(),
      publishTestImages(nodeTree),
      step('Starting the control plane', startControlPlane),
    ]);
    await ensureImageDisk(nodeTree, [pauseImage, testImage, ...(image ? [image] : [])]);
    await step('Starting the nodes', () => together(nodeNames.map(startNode)));
    if (image) await step('Rolling out loopnas', () => deployLoopnas(image));
  });
}

function describe({ kubernetes, kernels }: LabSettings): string {
  const origin =
    kubernetes === '1.34'
      ? 'conda-forge'
      : "Debian's source (1.34 is the default where micromamba is on the PATH)";
  return `Kubernetes ${kubernetes} from ${origin}; kernels: ${kernels.node1} on node1, ${kernels.node2} on node2`;
}

async function ensureDownloads({ kernels }: LabSettings): Promise<void> {
  await together([
    ensureIdentity(),
    ensureClients(),
    ...[...new Set(Object.values(kernels))].map(ensureKernel),
  ]);
}

/** No fault that the lab offers stops the registry. If it is gone, so is the whole last run. */
async function isStandingOn(disk: string): Promise<boolean> {
  const current = await readlink(diskLink).catch(() => undefined);
  return current === disk && existsSync(namespaceFile) && (await isRunning('registry'));
}

async function layOut(disk: string, settings: LabSettings): Promise<void> {
  await tearDown();
  await saveSettings(settings);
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

async function startNode(node: NodeName): Promise<void> {
  await heal(node);
  await boot(node);
  await setDelay(node, 0);
}

/** Builds a checkout's image, and gives its name in the lab's registry. */
export async function publishLoopnas(context = loopnasSource.context): Promise<string> {
  const local = await buildImage({ ...loopnasSource, context });
  const image = loopnasRepository + local.slice(local.lastIndexOf(':'));
  await pushImage(local, image);
  return image;
}
