import { existsSync } from 'node:fs';
import { rename, rm } from 'node:fs/promises';
import { ensureSelinuxPolicy } from '../artefacts/selinux-policy.ts';
import { killDaemon, startDaemon } from '../host/daemon.ts';
import { lines, putFile } from '../host/files.ts';
import { runPath } from '../host/paths.ts';
import { step } from '../host/progress.ts';
import { inLab } from '../network/namespace.ts';
import { currentSettings } from '../settings.ts';
import { makeDiskImage } from './disk.ts';
import { labelFiles } from './labels.ts';

/** What each node's /var/lib/containerd starts from. */
export const imageDisk = runPath('images.img');

const daemonName = 'seed-containerd';
const scratch = runPath('seed');
const imagesDir = `${scratch}/root/var/lib/containerd`;
const socket = `${scratch}/containerd.sock`;

/**
 * Unpacks images for the nodes before their first boot, by running their containerd on this machine.
 * That takes seconds here, and minutes under emulation. Later pulls fetch only the layers that differ.
 */
export async function ensureImageDisk(nodeTree: string, images: string[]): Promise<void> {
  if (existsSync(imageDisk)) return;
  await step("Unpacking the nodes' images", async () => {
    await clearScratch();
    const ctr = [`${nodeTree}/usr/bin/ctr`, `--address=${socket}`, '--namespace=k8s.io'];
    await putFile(`${scratch}/config.toml`, containerdConfig());
    await startDaemon({
      name: daemonName,
      argv: ['unshare', '--mount', `${nodeTree}/usr/bin/containerd`, `--config=${scratch}/config.toml`],
      probe: () => inLab([...ctr, '--connect-timeout=200ms', 'version']),
    });
    for (const image of images) await inLab([...ctr, 'images', 'pull', '--plain-http', image]);
    await killDaemon(daemonName);
    if (currentSettings().selinux === 'enforcing')
      await labelFiles(nodeTree, await ensureSelinuxPolicy(), `${scratch}/root`);
    await makeDiskImage(imagesDir, `${scratch}/disk.img`);
    await rename(`${scratch}/disk.img`, imageDisk);
    await clearScratch();
  });
}

async function clearScratch(): Promise<void> {
  await killDaemon(daemonName);
  await rm(scratch, { recursive: true, force: true });
}

function containerdConfig(): string {
  return lines(
    'version = 2',
    `root = "${imagesDir}"`,
    `state = "${scratch}/state"`,
    // These two would write to the host's /etc and /opt.
    'disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]',
    '[grpc]',
    `address = "${socket}"`,
  );
}
