// A node as User-Mode Linux: a real kernel that runs as a process, and its programs on the real processor.
import { runPath } from '../host/paths.ts';
import type { Hardware } from './machine.ts';
import { firstProcessorOf } from './processors.ts';

export function umlArgv({ node, kernel, initramfs, options, disks, links }: Hardware): string[] {
  return [
    // A panic would otherwise dump all of the guest's memory.
    ...['prlimit', '--core=0', '--'],
    ...['taskset', '--cpu-list', String(firstProcessorOf(node))],
    kernel,
    ...['mem=2G', `initrd=${initramfs}`, `umid=${node}`, `uml_dir=${runPath('disks')}`],
    ...['con=null', 'ssl=null', 'con0=null,fd:1', 'disks=/dev/ubd'],
    ...disks.map(({ overlay, base }, index) => `ubd${index}=${overlay},${base}`),
    // Without gro, the guest drops the large frames that the tap sends it.
    ...links.map(
      ({ tap, macAddress }, index) =>
        `vec${index}:transport=tap,ifname=${tap},depth=128,gro=1,mac=${macAddress}`,
    ),
    // There is no hardware to find, and looking takes a third of the boot.
    'systemd.mask=systemd-udev-trigger.service',
    // Node makes such a ring. When it then starts a program, 6.12 miscounts the ring's pages and soon panics.
    'sysctl.kernel.io_uring_disabled=2',
    ...options,
  ];
}
