// A node as an emulated machine, with one of Debian's stock kernels.
import { existsSync } from 'node:fs';
import { rename } from 'node:fs/promises';
import { execa } from 'execa';
import type { Hardware } from './machine.ts';

const kernelOptions = [
  'console=ttyS0',
  'disks=/dev/vd',
  // With -no-reboot, a panic ends QEMU instead of leaving us to wait.
  'panic=-1',
  // The rest is for speed under emulation. QEMU reuses translated code only at the same address.
  'norandmaps',
  'nokaslr',
  'mitigations=off',
  'init_on_alloc=0',
  'no_timer_check',
  'tsc=reliable',
  'nowatchdog',
];

export async function qemuArgv({ kernel, initramfs, options, disks, links }: Hardware): Promise<string[]> {
  for (const { overlay, base } of disks) await ensureOverlay(overlay, base);
  return [
    'qemu-system-x86_64',
    ...processorOptions(),
    ...['-nodefaults', '-no-reboot', '-display', 'none', '-serial', 'stdio', '-m', '3G'],
    // Before 8.1, QEMU leaves out the memory barriers of a machine that can have only one processor. The guest and
    // its network card can then miss each other's signals, and the card sends nothing more.
    ...['-smp', '1,maxcpus=2'],
    ...['-kernel', kernel, '-initrd', initramfs, '-append', [...kernelOptions, ...options].join(' ')],
    // A crash kills QEMU and not the host, so what the guest flushed is safe in the host's cache.
    // Nobody writes the base, but User-Mode Linux in another lab may have a lock on it that QEMU takes for a writer's.
    ...disks.flatMap(({ overlay }) => [
      '-drive',
      `file=${overlay},format=qcow2,if=virtio,cache=unsafe,discard=unmap,backing.file.locking=off`,
    ]),
    ...links.flatMap(({ tap, macAddress }) => [
      ...['-netdev', `tap,id=${tap},ifname=${tap},script=no,downscript=no`],
      ...['-device', `virtio-net-pci,netdev=${tap},mac=${macAddress},romfile=`],
    ]),
  ];
}

/** KVM is used only on request: some virtual machines have a /dev/kvm that cannot boot a stock kernel. */
function processorOptions(): string[] {
  if (process.env.LOOPNAS_LAB_KVM) return ['-accel', 'kvm', '-cpu', 'host'];
  // Emulated vector extensions are slower than the plain code that they would replace.
  // QEMU 7.2's cmpxchg16b can leave an operand of an earlier instruction in the flags. An interrupt just then
  // panics the guest with a double fault, so the nodes do without cx16.
  return ['-accel', 'tcg', '-cpu', 'qemu64,+rdrand,-cx16'];
}

async function ensureOverlay(overlay: string, base: string): Promise<void> {
  if (existsSync(overlay)) return;
  await execa('qemu-img', ['create', '-f', 'qcow2', '-b', base, '-F', 'raw', `${overlay}.draft`]);
  await rename(`${overlay}.draft`, overlay);
}
