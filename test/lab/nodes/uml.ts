// A node as User-Mode Linux: a real kernel that runs as a process, and its programs on the real processor.
import { readFileSync } from 'node:fs';
import { labName, runPath } from '../host/paths.ts';
import { nodeNames, type NodeName } from '../network/addresses.ts';
import type { Hardware } from './machine.ts';

export function umlArgv({ node, kernel, initramfs, options, disks, links }: Hardware): string[] {
  return [
    // A panic would otherwise dump all of the guest's memory.
    ...['prlimit', '--core=0', '--'],
    ...['taskset', '--cpu-list', String(processorFor(node))],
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

/**
 * Each system call and page fault in a guest is a few switches between its process and its kernel's. On one
 * processor that is three to four times as fast as across two. Numbered labs take the processors in turn.
 */
function processorFor(node: NodeName): number {
  const ranges = /^Cpus_allowed_list:\s*(.*)/m.exec(readFileSync('/proc/self/status', 'utf8'))?.[1] ?? '0';
  const allowed = ranges.split(',').flatMap((range) => {
    const [first = 0, last = first] = range.split('-').map(Number);
    return Array.from({ length: last - first + 1 }, (_, index) => first + index);
  });
  const labNumber = Number(/\d*$/.exec(labName)?.[0]);
  const stride = allowed.length > nodeNames.length ? nodeNames.length : 1;
  return allowed[(labNumber * stride + nodeNames.indexOf(node)) % allowed.length] ?? 0;
}
