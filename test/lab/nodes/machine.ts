import { existsSync } from 'node:fs';
import { mkdir, readFile, rename } from 'node:fs/promises';
import { execa } from 'execa';
import { isRunning, killDaemon, logPath, startDaemon } from '../host/daemon.ts';
import { runPath } from '../host/paths.ts';
import { nodeHostNumber, type NodeName } from '../network/addresses.ts';
import { tapNames } from '../network/links.ts';
import { currentSettings } from '../settings.ts';
import { imageDisk } from './image-disk.ts';

/** A link to the disk artefact that this run of the lab started from. */
export const diskLink = runPath('node-disk');

const kernelOptions = [
  'console=ttyS0',
  'loglevel=4',
  // With -no-reboot, a panic ends QEMU instead of leaving us to wait.
  'panic=-1',
  'systemd.show_status=yes',
  'systemd.log_color=no',
  // udev would rename eth0 and eth1.
  'net.ifnames=0',
  'security=selinux',
  'enforcing=0',
  // The files have no labels, so SELinux would log a denial for nearly every call.
  'audit=0',
  // The rest is for speed under emulation. QEMU reuses translated code only at the same address.
  'norandmaps',
  'nokaslr',
  'mitigations=off',
  'init_on_alloc=0',
  'cryptomgr.notests',
  'no_timer_check',
  'tsc=reliable',
  'nowatchdog',
];

/** So that both versions are tested. Debian's later kernels lack v1's memory controller. */
function cgroupOptions(node: NodeName): string[] {
  return currentSettings().kernels[node] === '6.1' ? ['systemd.unified_cgroup_hierarchy=0'] : [];
}

export async function powerOn(node: NodeName): Promise<void> {
  const taps = tapNames(node);
  await startDaemon({
    name: node,
    argv: [
      'qemu-system-x86_64',
      ...processorOptions(),
      ...['-nodefaults', '-no-reboot', '-display', 'none', '-serial', 'stdio', '-smp', '1', '-m', '3G'],
      ...['-kernel', `${diskLink}/${node}.vmlinuz`, '-initrd', `${diskLink}/${node}.initramfs`],
      ...['-append', [...kernelOptions, ...cgroupOptions(node), `systemd.hostname=${node}`].join(' ')],
      ...driveOptions(await ensureOverlay(`${node}-root`, `${diskLink}/root.img`)),
      ...driveOptions(await ensureOverlay(`${node}-images`, imageDisk)),
      ...linkOptions(taps.data, `02:00:00:00:00:${nodeHostNumber(node)}`),
      ...linkOptions(taps.management, `02:00:00:00:01:${nodeHostNumber(node)}`),
    ],
  });
}

export function powerOff(node: NodeName): Promise<void> {
  return killDaemon(node);
}

export function isPoweredOn(node: NodeName): Promise<boolean> {
  return isRunning(node);
}

/** The node's serial console over all its boots since `up`. It works while the node is off. */
export function consoleLog(node: NodeName): Promise<string> {
  return readFile(logPath(node), 'utf8');
}

/** KVM is used only on request: some virtual machines have a /dev/kvm that cannot boot a stock kernel. */
function processorOptions(): string[] {
  if (process.env.LOOPNAS_LAB_KVM) return ['-accel', 'kvm', '-cpu', 'host'];
  // Emulated vector extensions are slower than the plain code that they would replace.
  // QEMU 7.2's cmpxchg16b can leave an operand of an earlier instruction in the flags. An interrupt just then
  // panics the guest with a double fault, so the nodes do without cx16.
  return ['-accel', 'tcg', '-cpu', 'qemu64,+rdrand,-cx16'];
}

/** A crash kills QEMU and not the host, so what the guest flushed is safe in the host's cache. */
function driveOptions(file: string): string[] {
  return ['-drive', `file=${file},format=qcow2,if=virtio,cache=unsafe,discard=unmap`];
}

function linkOptions(tap: string, macAddress: string): string[] {
  return [
    ...['-netdev', `tap,id=${tap},ifname=${tap},script=no,downscript=no`],
    ...['-device', `virtio-net-pci,netdev=${tap},mac=${macAddress},romfile=`],
  ];
}

async function ensureOverlay(name: string, base: string): Promise<string> {
  const overlay = runPath('disks', `${name}.qcow2`);
  if (!existsSync(overlay)) {
    await mkdir(runPath('disks'), { recursive: true });
    const backing = ['-b', base, '-F', 'raw'];
    await execa('qemu-img', ['create', '-f', 'qcow2', ...backing, `${overlay}.draft`]);
    await rename(`${overlay}.draft`, overlay);
  }
  return overlay;
}
