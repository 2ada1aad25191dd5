import { constants, existsSync } from 'node:fs';
import { access, open, readdir, rm } from 'node:fs/promises';
import { release, tmpdir } from 'node:os';
import { join } from 'node:path';
import { requirePropagation } from '../../agent/target.ts';
import { resolveHostPath } from '../../linux/host-path.ts';
import { isKernelAtLeast } from '../../linux/kernel.ts';
import { addLatch, removeLatch } from '../../linux/latch.ts';
import { attachLoop, openLoopControl } from '../../linux/loop.ts';
import { hasFilesystem } from '../../linux/mount.ts';
import type { NodeOptions } from '../support/node-options.ts';
import { check, failure, ok, type Report, type Result } from './finding.ts';

/** What any host needs to mount a share. */
export async function checkHost(report: Report): Promise<boolean> {
  await check(report, 'kernel', () =>
    // The kernel of RHEL 9 calls itself 5.14.
    isKernelAtLeast(release(), 5, 14)
      ? ok(`Linux ${release()}`)
      : failure(`Linux ${release()} is too old`, 'upgrade to 5.15 or later'),
  );
  return check(report, 'cifs module', async () =>
    (await hasFilesystem('cifs'))
      ? ok('loaded')
      : failure(
          'this kernel has no cifs module',
          'install it (on Ubuntu: linux-modules-extra), then run `modprobe cifs`',
        ),
  );
}

export async function checkNode(
  report: Report,
  { kubeletDir, pluginDir, runDir, hostRoot, flex, csi }: NodeOptions,
): Promise<void> {
  await check(report, 'loop module', checkLoop);
  await check(report, 'multipath module', checkLatch);
  await check(report, 'kubelet directory', () =>
    ['pods', ...(csi === 'on' ? ['plugins_registry'] : [])].every((name) =>
      existsSync(join(kubeletDir, name)),
    )
      ? ok(kubeletDir)
      : failure(
          `${kubeletDir} is not the kubelet's directory`,
          "set it to the kubelet's --root-dir in the manifests (chart: distribution or kubeletDir)",
        ),
  );
  await check(report, 'mount propagation', () => {
    for (const path of [kubeletDir, runDir]) requirePropagation(path);
    return ok('mounts reach the host');
  });
  if (flex === 'on')
    await check(report, 'plugin directory', () =>
      checkPluginDir(pluginDir, resolveHostPath(hostRoot, pluginDir)),
    );
}

async function checkLoop(): Promise<Result> {
  await using _control = await openLoopControl();
  return ok('loaded');
}

/** Makes a latch on a scratch loop device, which also loads the modules. */
async function checkLatch(): Promise<Result> {
  const label = `loopnas-doctor-${process.pid}`;
  const path = join(tmpdir(), label);
  await using file = await open(path, 'wx+');
  await rm(path);
  await file.truncate(4096);
  const { device, handle } = await attachLoop(file.fd, { readOnly: false, blockBytes: 4096 });
  await using _device = handle;
  await addLatch(label, device).finally(() => removeLatch(label));
  return ok('loaded');
}

async function checkPluginDir(pluginDir: string, localPath: string): Promise<Result> {
  const remedy =
    "set it to the kubelet's --volume-plugin-dir in the manifests, or turn flex off and use volumePlugin: csi";
  const isWritable = await access(localPath, constants.W_OK).then(
    () => true,
    () => false,
  );
  if (!isWritable) return failure(`${pluginDir} is missing or read-only`, remedy);
  const isInstalled = (await readdir(localPath)).includes('loopnas~smb');
  return isInstalled
    ? ok('the shim is installed')
    : failure(`the shim is not in ${pluginDir}`, "see the agent's log");
}
