import { mkdir, readFile } from 'node:fs/promises';
import { isRunning, killDaemon, logPath, startDaemon } from '../host/daemon.ts';
import { runPath } from '../host/paths.ts';
import { nodeHostNumber, type NodeName } from '../network/addresses.ts';
import { tapNames } from '../network/links.ts';
import { currentSettings } from '../settings.ts';
import { imageDisk } from './image-disk.ts';
import { qemuArgv } from './qemu.ts';
import { umlArgv } from './uml.ts';

/** What a node is made of, whichever machine runs it. */
export interface Hardware {
  node: NodeName;
  kernel: string;
  initramfs: string;
  /** For the kernel's command line. */
  options: string[];
  /** A node's writes go to the overlay, so that all can start from one base. */
  disks: { overlay: string; base: string }[];
  links: { tap: string; macAddress: string }[];
}

/** A link to the disk artefact that this run of the lab started from. */
export const diskLink = runPath('node-disk');

/** Where a node with no kubelet has the files of the loopnas image. */
export const imageRoot = '/var/lib/loopnas-image';

const kernelOptions = [
  'loglevel=4',
  'systemd.show_status=yes',
  'systemd.log_color=no',
  // udev would rename eth0 and eth1.
  'net.ifnames=0',
  'security=selinux',
  'cryptomgr.notests',
];

export async function powerOn(node: NodeName): Promise<void> {
  await mkdir(runPath('disks'), { recursive: true });
  const hardware = hardwareOf(node);
  const argv = currentSettings().machine === 'uml' ? umlArgv(hardware) : await qemuArgv(hardware);
  await startDaemon({ name: node, argv });
}

export function powerOff(node: NodeName): Promise<void> {
  return killDaemon(node);
}

export function isPoweredOn(node: NodeName): Promise<boolean> {
  return isRunning(node);
}

/** The node's console over all its boots since `up`. It works while the node is off. */
export function consoleLog(node: NodeName): Promise<string> {
  return readFile(logPath(node), 'utf8');
}

function hardwareOf(node: NodeName): Hardware {
  const { kernels, machine, hasKubelet, selinux } = currentSettings();
  const taps = tapNames(node);
  return {
    node,
    kernel: `${diskLink}/${kernels[node]}.vmlinuz`,
    initramfs: `${diskLink}/${kernels[node]}.initramfs`,
    options: [
      ...kernelOptions,
      // Unless they enforce, the images have no labels, and SELinux would log a denial for nearly every call.
      ...(selinux === 'enforcing' ? ['enforcing=1', 'audit=1'] : ['enforcing=0', 'audit=0']),
      `systemd.setenv=SELINUX=${selinux}`,
      // So that both versions of cgroups are tested. Debian's later kernels lack v1's memory controller.
      // On v1 the kubelet needs cpusets, which User-Mode Linux lacks.
      ...(kernels[node] === '6.1' && machine === 'qemu' ? ['systemd.unified_cgroup_hierarchy=0'] : []),
      ...(hasKubelet
        ? ['images=/var/lib/containerd', 'systemd.wants=kubelet.service']
        : [`images=${imageRoot}`]),
      `systemd.hostname=${node}`,
    ],
    disks: [
      { overlay: runPath('disks', `${node}-root`), base: `${diskLink}/root.img` },
      { overlay: runPath('disks', `${node}-images`), base: imageDisk },
    ],
    links: [
      { tap: taps.data, macAddress: `02:00:00:00:00:${nodeHostNumber(node)}` },
      { tap: taps.management, macAddress: `02:00:00:00:01:${nodeHostNumber(node)}` },
    ],
  };
}
