import { existsSync } from 'node:fs';
import { link, symlink } from 'node:fs/promises';
import path from 'node:path';
import { ensureBundle } from './artefacts/bundle.ts';
import { ensureClients } from './artefacts/clients.ts';
import { ensureIdentity } from './artefacts/identity.ts';
import { ensureKernel } from './artefacts/kernel.ts';
import { ensureKubernetes } from './artefacts/kubernetes.ts';
import { ensureNewerContainerd } from './artefacts/newer-containerd.ts';
import { ensureNodeTree } from './artefacts/node-tree.ts';
import { ensureSelinuxPolicy } from './artefacts/selinux-policy.ts';
import { ensureUmlKernel } from './artefacts/uml-kernel.ts';
import { startControlPlane } from './cluster/control-plane.ts';
import { deployLoopnas } from './cluster/deploy.ts';
import { labLock, layoutFile, tearDown } from './down.ts';
import { isRunning } from './host/daemon.ts';
import { putFile, readIfPresent } from './host/files.ts';
import { withLock } from './host/lock.ts';
import { installHostPackages, labPackages } from './host/packages.ts';
import { checkoutDir } from './host/paths.ts';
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
import { ensureImageDisk, imageDisk } from './nodes/image-disk.ts';
import { boot, shapeLink, waitUntilReady } from './nodes/lifecycle.ts';
import { diskLink } from './nodes/machine.ts';
import { defaultUser } from './samba/accounts.ts';
import { copyShippedConfig, createServer, mainServerName, samba } from './samba/server.ts';
import { deployServices } from './services/deploy.ts';
import { ensureImageFiles } from './services/image-files.ts';
import { kernelsFor, requestedSettings, saveSettings, type LabSettings } from './settings.ts';

export interface UpOptions {
  /** Leaves out loopnas: its image, its manifests, the Secret and the StorageClass. */
  bare?: boolean;
  /** Another checkout, whose loopnas is rolled out with its own Dockerfile and manifests. */
  from?: string;
}

/** Brings the lab to a healthy state from any other, doing only the work that is needed. */
export async function up({ bare = false, from }: UpOptions = {}): Promise<void> {
  if (!isRoot()) throw new Error('The lab needs root.');
  const settings = requestedSettings();
  const checkout = bare ? undefined : findCheckout(from);
  if (from !== undefined && (bare || !settings.hasKubelet))
    throw new Error('--from rolls out pods, so it goes with neither --bare nor LOOPNAS_LAB_KUBELET=off.');
  report(describe(settings));
  await withLock(labLock, async () => {
    await installHostPackages(labPackages(settings));
    await (settings.hasKubelet ? upWithKubelets(settings, checkout) : upWithServices(settings, bare));
  });
}

/** A lab with no nodes and no server, for a controller that runs on this machine. */
export async function upWithoutNodes(): Promise<void> {
  const settings = requestedSettings();
  await withLock(labLock, async () => {
    await installHostPackages(labPackages(settings));
    await together([ensureKubernetes(settings.kubernetes), ensureIdentity(), ensureClients()]);
    await layOut({ settings });
    await together([startDns(), startControlPlane()]);
  });
}

async function upWithKubelets(settings: LabSettings, checkout: string | undefined): Promise<void> {
  const [{ tree, disk }] = await together([
    ensureNodes(settings),
    checkout && buildImage({ ...loopnasSource, context: checkout }),
  ]);
  await layOut({ disk, settings });
  await together([startRegistry(), startDns(), startSamba()]);
  const startNodesWithImages = async (): Promise<string | undefined> => {
    const [image] = await together([checkout && publishLoopnas(checkout), publishTestImages(tree)]);
    await ensureImageDisk(tree, [pauseImage, testImage, ...(image ? [image] : [])]);
    await startNodes();
    return image;
  };
  const [image] = await together([startNodesWithImages(), startControlPlane()]);
  await together(nodeNames.map(waitUntilReady));
  if (image) await step('Rolling out loopnas', () => deployLoopnas(image, checkout));
}

async function upWithServices(settings: LabSettings, bare: boolean): Promise<void> {
  const [{ disk }, imageFiles, bundle] = await together([
    ensureNodes(settings),
    ensureImageFiles(),
    ensureBundle(),
  ]);
  await layOut({ disk, settings, imageFiles });
  if (!existsSync(imageDisk)) await link(imageFiles, imageDisk);
  await together([startDns(), startSamba(), startControlPlane(), startNodes()]);
  if (!bare) await step('Starting loopnas', () => deployServices(bundle));
}

function findCheckout(from: string | undefined): string {
  // npm runs its scripts in the package's folder, and says where the user was.
  const checkout = from === undefined ? checkoutDir : path.resolve(process.env.INIT_CWD ?? '', from);
  const missing = [...loopnasSource.inputs, 'manifests'].find((name) => !existsSync(`${checkout}/${name}`));
  if (missing)
    throw new Error(`Expected --from to be a checkout of loopnas, but ${checkout} has no ${missing}.`);
  return checkout;
}

function describe({ kubernetes, kernels, machine, hasKubelet }: LabSettings): string {
  const origin =
    kubernetes === '1.34'
      ? 'conda-forge'
      : "Debian's source (1.34 is the default where micromamba is on the PATH)";
  const nodes = `${machine === 'uml' ? 'User-Mode Linux' : 'QEMU'}${hasKubelet ? '' : ' and no kubelet'}`;
  return `Kubernetes ${kubernetes} from ${origin}; ${nodes}; kernels: ${kernels.node1} on node1, ${kernels.node2} on node2`;
}

async function ensureNodes(settings: LabSettings): Promise<{ tree: string; disk: string }> {
  const [tree] = await together([
    ensureNodeTree(),
    ensureSelinuxPolicy(),
    ensureNewerContainerd(),
    ensureKubernetes(settings.kubernetes),
    ensureIdentity(),
    ensureClients(),
    ...kernelsFor(settings).map(settings.machine === 'uml' ? ensureUmlKernel : ensureKernel),
  ]);
  return { tree, disk: await ensureNodeDisk(tree, settings) };
}

/** Starts afresh, unless the lab is running with this very layout. */
async function layOut(layout: { disk?: string; settings: LabSettings; imageFiles?: string }): Promise<void> {
  const text = JSON.stringify(layout);
  // No fault that the lab offers stops its DNS. If that is gone, so is the whole last run.
  if ((await readIfPresent(layoutFile)) === text && existsSync(namespaceFile) && (await isRunning('dns')))
    return;
  await tearDown();
  await saveSettings(layout.settings);
  await createNetwork();
  await createServer({ name: mainServerName }, sambaHostNumber);
  if (layout.disk) await symlink(layout.disk, diskLink);
  // Last, because it marks the layout as whole.
  await putFile(layoutFile, text);
}

async function startSamba(): Promise<void> {
  await copyShippedConfig(mainServerName);
  await samba.setUser(defaultUser.username, defaultUser.password);
  await samba.start();
}

async function startNodes(): Promise<void> {
  const start = async (node: NodeName): Promise<void> => {
    await heal(node);
    await boot(node, { waitForReady: false });
    await shapeLink(node, 0);
  };
  await step('Starting the nodes', () => together(nodeNames.map(start)));
}

/** Builds a checkout's image, and gives its name in the lab's registry. */
async function publishLoopnas(context: string): Promise<string> {
  const local = await buildImage({ ...loopnasSource, context });
  const image = loopnasRepository + local.slice(local.lastIndexOf(':'));
  await pushImage(local, image);
  return image;
}
