import { copyFile, mkdir, rename, rm, symlink } from 'node:fs/promises';
import { execa } from 'execa';
import { ensureArtefact } from '../artefacts/cache.ts';
import { copyBusybox } from '../artefacts/debian-tree.ts';
import { findModules, kernelDir } from '../artefacts/kernel.ts';
import { kubernetesDir } from '../artefacts/kubernetes.ts';
import { ensureNewerContainerd } from '../artefacts/newer-containerd.ts';
import { ensureSelinuxPolicy } from '../artefacts/selinux-policy.ts';
import { umlKernelDir } from '../artefacts/uml-kernel.ts';
import { lines, putFile, putFiles } from '../host/files.ts';
import { together } from '../host/wait.ts';
import { kernelsFor, type LabSettings } from '../settings.ts';
import { guestFiles } from './guest-files.ts';
import { labelFile, labelFiles } from './labels.ts';

const bootModules = ['virtio_pci', 'virtio_blk', 'virtio_net', 'crc32c_generic', 'ext4'];
const enabledUnits = ['lab-network.service', 'loopnas@agent.service', 'loopnas@controller.service'];
const maskedUnits = [
  'apt-daily.timer',
  'apt-daily-upgrade.timer',
  'dpkg-db-backup.timer',
  'e2scrub_all.timer',
  'e2scrub_reap.service',
  'fio.service',
  // It would trim the volumes under test.
  'fstrim.timer',
  'getty.target',
  'getty-static.service',
  'ldconfig.service',
  'modprobe@.service',
  'proc-sys-fs-binfmt_misc.automount',
  'selinux-autorelabel-mark.service',
  'serial-getty@.service',
  'sys-fs-fuse-connections.mount',
  'sys-kernel-config.mount',
  'systemd-binfmt.service',
  'systemd-journal-catalog-update.service',
  'systemd-sysusers.service',
  'systemd-tmpfiles-clean.timer',
  'systemd-update-utmp.service',
  'systemd-update-utmp-runlevel.service',
  'systemd-user-sessions.service',
];

// With nodelalloc, data reaches the disk before its metadata. containerd does not sync the layers
// that it unpacks, and a crash would otherwise leave them full of empty files.
// The two variables come from the kernel's command line.
const mountCommands = [
  'mount -t ext4 -o noatime,nodelalloc "${disks}a" /new',
  'mkdir -p "/new$images"',
  'mount -t ext4 -o noatime,nodelalloc "${disks}b" "/new$images"',
];

const ownLabels = {
  // The policy has containerd down for Docker's runtime, which may not relabel a pod's Secrets. This is CRI-O's type.
  '/usr/bin/containerd-enforcing': 'crio_exec_t',
  '/var/log/containerd.log': 'container_log_t',
  '/var/log/kubelet.log': 'container_log_t',
};

const compileContexts =
  'for file in /etc/selinux/default/contexts/files/*.bin; do sefcontext_compile "${file%.bin}"; done';

/** Gives a folder with `root.img`, which both nodes start from, and for each kernel a link to it and an initramfs. */
export async function ensureNodeDisk(tree: string, settings: LabSettings): Promise<string> {
  const files = await guestFiles(settings.kubernetes);
  const kernels = Object.fromEntries(
    kernelsFor(settings).map((series) => [
      series,
      (settings.machine === 'uml' ? umlKernelDir : kernelDir)(series),
    ]),
  );
  const kubelet = `${kubernetesDir(settings.kubernetes)}/kubelet`;
  const [policy, containerd] = await together([ensureSelinuxPolicy(), ensureNewerContainerd()]);
  return ensureArtefact({
    name: `node-disk-${settings.machine}`,
    title: `Making the nodes' disk for ${settings.machine}`,
    inputs: {
      tree,
      policy,
      containerd,
      ownLabels,
      files,
      kernels,
      kubelet,
      bootModules,
      enabledUnits,
      maskedUnits,
      mountCommands,
    },
    async build(out, scratch) {
      const root = `${scratch}/root`;
      await execa('cp', ['--archive', tree, root]);
      for (const kernel of Object.values(kernels))
        await execa('cp', ['--archive', `${kernel}/root/lib`, `${root}/usr`]);
      await copyFile(kubelet, `${root}/usr/bin/kubelet`);
      await execa('cp', ['--archive', policy, `${root}/etc/selinux/default`]);
      await copyFile(containerd, `${root}/usr/bin/containerd-enforcing`);
      await symlink('containerd', `${root}/usr/bin/containerd-permissive`);
      await putFiles(root, files);
      await configure(root);
      await labelFiles(tree, `${root}/etc/selinux/default`, root);
      for (const [path, type] of Object.entries(ownLabels)) await labelFile(root + path, type);
      await makeDiskImage(root, `${out}/root.img`);
      for (const [series, kernel] of Object.entries(kernels)) {
        await symlink(`${kernel}/vmlinuz`, `${out}/${series}.vmlinuz`);
        await makeInitramfs(kernel, tree, `${scratch}/${series}`, `${out}/${series}.initramfs`);
      }
    },
  });
}

/** Makes a sparse ext4 image with the contents of `folder`. */
export async function makeDiskImage(folder: string, image: string): Promise<void> {
  await execa('mkfs.ext4', ['-q', '-E', 'assume_storage_prezeroed=1', '-d', folder, image, '20G']);
}

async function configure(root: string): Promise<void> {
  await mkdir(`${root}/etc/cni/net.d`, { recursive: true });
  // The SELinux policy lets containerd run the network plugins only there.
  await mkdir(`${root}/opt/cni`);
  await rename(`${root}/usr/lib/cni`, `${root}/opt/cni/bin`);
  await rm(`${root}/etc/hostname`, { force: true });
  await rm(`${root}/.autorelabel`, { force: true });
  await execa('chroot', [root, 'systemctl', 'add-wants', 'multi-user.target', ...enabledUnits]);
  // The kernel's command line asks for the kubelet, which brings containerd along.
  await execa('chroot', [root, 'systemctl', 'disable', 'containerd.service']);
  await execa('chroot', [root, 'systemctl', 'mask', ...maskedUnits]);
  // The compiled form suits only the release that made it.
  await execa('chroot', [root, 'sh', '-ec', compileContexts]);
  // Each `exec` starts root's shell, and dash starts several times faster than bash.
  await execa('chroot', [root, 'usermod', '--shell', '/bin/sh', 'root']);
}

async function makeInitramfs(kernel: string, tree: string, root: string, archive: string): Promise<void> {
  await copyBusybox(tree, root);
  const modules = await findModules(kernel, bootModules);
  for (const [index, file] of modules.entries()) await copyFile(file, `${root}/${index}.ko`);
  const init = lines(
    '#!/bin/sh -e',
    // Some are optional, and refuse to load on a processor without the instructions that they use.
    ...modules.map((_, index) => `insmod /${index}.ko || true`),
    'mkdir -p /dev /new',
    'mount -t devtmpfs dev /dev',
    ...mountCommands,
    'mount -o move /dev /new/dev',
    'exec switch_root /new /sbin/init',
  );
  await putFile(`${root}/init`, init, 0o755);
  const { stdout: input } = await execa('find', ['.'], { cwd: root });
  await execa('cpio', ['--create', '--format=newc', '-O', archive], { cwd: root, input });
}
