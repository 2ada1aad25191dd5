import { randomBytes } from 'node:crypto';
import { constants, existsSync } from 'node:fs';
import { access, readdir, rm, writeFile } from 'node:fs/promises';
import { release, tmpdir } from 'node:os';
import { join } from 'node:path';
import { requirePropagation } from '../../agent/calls/target.ts';
import { isProblem, succeeds } from '../../base/errors.ts';
import { Password } from '../../base/password.ts';
import { probeCifsClient } from '../../linux/cifs-client.ts';
import { CIPHER } from '../../linux/cryptsetup.ts';
import { createDevice, removeDevice } from '../../linux/device-mapper.ts';
import { fitCrypt } from '../../linux/dm-crypt.ts';
import { fitOrigin } from '../../linux/dm-snapshot.ts';
import { resolveHostPath } from '../../linux/host-path.ts';
import { isKernelAtLeast } from '../../linux/kernel.ts';
import { addLatch } from '../../linux/latch.ts';
import { attachLoop, openLoopControl, type LoopDevice } from '../../linux/loop.ts';
import { hasFilesystem } from '../../linux/mount.ts';
import { resetRules } from '../../linux/reset-rules.ts';
import { fitRouter } from '../../linux/router.ts';
import { attempt, LOCAL_LIMIT_MS } from '../../linux/run.ts';
import { openScratchFile } from '../../linux/scratch-file.ts';
import { hasRequestKey } from '../../share/kerberos/host.ts';
import type { NodeOptions } from '../support/node-options.ts';
import { check, failure, ok, warning, type Report, type Result } from './finding.ts';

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
  { kubeletDir, pluginDir, runDir, flex, csi, resetFilter }: NodeOptions,
): Promise<void> {
  await check(report, 'loop module', checkLoop);
  await check(report, 'multipath module', checkLatch);
  await check(report, 'snapshot module', checkSnapshots);
  await check(report, 'encryption modules', checkEncryption);
  await check(report, 'large writes', checkLargeWrites);
  await check(report, 'connection resets', () => checkResets(resetFilter));
  await check(report, 'kerberos', () =>
    ok(hasRequestKey() ? 'the host has request-key' : 'not available: sec=krb5 needs keyutils on the host'),
  );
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
    await check(report, 'plugin directory', () => checkPluginDir(pluginDir, resolveHostPath(pluginDir)));
}

async function checkLoop(): Promise<Result> {
  await using _control = await openLoopControl();
  return ok('loaded');
}

async function checkLatch(): Promise<Result> {
  await onScratchLoop(addLatch);
  return ok('loaded');
}

async function checkSnapshots(): Promise<Result> {
  const hasModule = await onScratchLoop((label, loop) =>
    createDevice(label).then(() => succeeds(['EINVAL'], fitOrigin(label, loop))),
  );
  return hasModule
    ? ok('loaded')
    : warning(
        'this kernel has no dm-snapshot module, so running volumes cannot be copied',
        'install that module',
      );
}

async function checkEncryption(): Promise<Result> {
  const key = {
    cipher: CIPHER,
    hex: new Password(randomBytes(64).toString('hex')),
    ivTweak: 0,
    offsetBytes: 0,
    sectorBytes: 4096,
  };
  try {
    await onScratchLoop((label, loop) => createDevice(label).then(() => fitCrypt(label, loop, key)));
    return ok('loaded');
  } catch (error) {
    if (!isProblem(error, 'unsupported')) throw error;
    return warning(
      `this kernel has no dm-crypt or no ${CIPHER}, so encrypted volumes cannot be mounted`,
      'install the modules dm-crypt and xts',
    );
  }
}

async function checkLargeWrites(): Promise<Result> {
  if (!(await probeCifsClient()).hidesFailedPart)
    return ok('this kernel reports each write that fails, so writes go at their full size');
  const detail =
    'this kernel may hide the failure of a part of a write, so loopnas writes at most 64 KiB at a time';
  const hasRouter = await onScratchLoop((label, loop) =>
    createDevice(label).then(() => fitRouter(label, loop, loop)),
  );
  return hasRouter
    ? ok(detail)
    : warning(`${detail}, and with no dm-delay module reads too`, 'install that module, for faster reads');
}

async function checkResets(resetFilter: NodeOptions['resetFilter']): Promise<Result> {
  if (!(await probeCifsClient()).dropsFailedSend) return ok('a write that a reset interrupts is repeated');
  const fault = 'this kernel drops a write that a reset interrupts';
  const risk = `${fault}, so a server's restart can stop a busy volume`;
  if (resetFilter === 'off') return warning(risk, 'turn the reset filter on (chart: agent.resetFilter)');
  const path = join(tmpdir(), `loopnas-doctor-${process.pid}.nft`);
  await writeFile(path, resetRules('loopnas_doctor', [{ clientGuid: '0'.repeat(32), port: 445 }]));
  const checking = attempt('nft', ['--check', '--file', path], { limitMs: LOCAL_LIMIT_MS });
  const { exitCode } = await checking.finally(() => rm(path));
  return exitCode === 0
    ? ok(`${fault}, so nftables turns each reset of loopnas's connections into a clean close`)
    : warning(risk, 'install the nf_tables module, which the reset filter needs');
}

/** Tries a device-mapper target on a scratch loop device, which also loads its modules. */
async function onScratchLoop<T>(work: (label: string, loop: LoopDevice) => Promise<T>): Promise<T> {
  const label = `loopnas-doctor-${process.pid}`;
  await using file = await openScratchFile('doctor', 4096);
  const { device, handle } = await attachLoop(file.fd, { readOnly: false, blockBytes: 4096 });
  await using _device = handle;
  return await work(label, device).finally(() => removeDevice(label));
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
