import { existsSync } from 'node:fs';
import { execa } from 'execa';
import type { LabSettings } from '../settings.ts';
import { lines, putFile } from './files.ts';
import { withLock } from './lock.ts';
import { cachePath } from './paths.ts';
import { step } from './progress.ts';

const packages = [
  'attr',
  'ca-certificates',
  'cpio',
  'curl',
  'dnsmasq-base',
  'docker-registry',
  'e2fsprogs',
  'etcd-server',
  'iproute2',
  'kmod',
  'libnss-wrapper',
  'mmdebstrap',
  'openssh-client',
  'openssl',
  'patchelf',
  'podman',
  'procps',
  'runc',
  'samba',
  'samba-vfs-modules',
  'socat',
  'unzip',
  'xz-utils',
];

/** What tests use to look at a share, and to imitate other servers. */
export const testPackages = [
  'acl',
  'btrfs-progs',
  'cryptsetup-bin',
  'mergerfs',
  'rsync',
  'smbclient',
  'sqlite3',
  'tcpdump',
  'xfsprogs',
];

export function labPackages({ kubernetes, machine }: LabSettings): string[] {
  return [
    ...packages,
    ...(machine === 'qemu' ? ['qemu-system-x86', 'qemu-utils'] : []),
    ...(kubernetes === '1.20' ? ['golang-go'] : []),
  ];
}

/** Installs Debian packages, without starting or enabling their services. */
export async function installHostPackages(wanted: string[]): Promise<void> {
  if ((await listMissingPackages(wanted)).length > 0)
    await withLock('host-packages', async () => install(await listMissingPackages(wanted)));
}

async function install(missing: string[]): Promise<void> {
  if (missing.length === 0) return;
  await step(`Installing Debian packages (${missing.join(' ')})`, async () => {
    // One broken third-party source fails the update; the install says whether that matters.
    await execa('apt-get', ['update'], { reject: false });
    const options = ['--yes', '--no-install-recommends', '-o', 'DPkg::Lock::Timeout=600'];
    await execa('apt-get', ['install', ...options, '-o', `DPkg::Path=${await muteServices()}`, ...missing], {
      env: { DEBIAN_FRONTEND: 'noninteractive' },
      stdin: 'ignore',
    });
  });
}

export async function listMissingPackages(wanted: string[]): Promise<string[]> {
  if (!existsSync('/etc/debian_version') || process.arch !== 'x64') {
    throw new Error('The lab needs Debian on amd64.');
  }
  const format = '${db:Status-Status} ${Package}\n';
  const { stdout } = await execa('dpkg-query', ['--show', '--showformat', format], { lines: true });
  return wanted.filter((name) => !stdout.includes(`installed ${name}`));
}

/**
 * Gives a PATH for the packages' scripts on which the helpers that start and enable services do
 * nothing. Unlike a policy-rc.d, it stops enabling too, and a kill leaves nothing behind in /usr.
 */
async function muteServices(): Promise<string> {
  const folder = cachePath('no-services');
  for (const helper of ['deb-systemd-helper', 'deb-systemd-invoke', 'invoke-rc.d', 'update-rc.d']) {
    await putFile(`${folder}/${helper}`, lines('#!/bin/sh'), 0o755);
  }
  return `${folder}:/usr/sbin:/usr/bin:/sbin:/bin`;
}
