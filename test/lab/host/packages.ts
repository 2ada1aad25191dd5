import { existsSync } from 'node:fs';
import { execa } from 'execa';
import type { LabSettings } from '../settings.ts';
import { lines, putFile } from './files.ts';
import { cachePath } from './paths.ts';
import { step } from './progress.ts';

const packages = [
  'attr',
  'btrfs-progs',
  'ca-certificates',
  'cpio',
  'cryptsetup-bin',
  'curl',
  'dnsmasq-base',
  'docker-registry',
  'e2fsprogs',
  'etcd-server',
  'iproute2',
  'kmod',
  'libnss-wrapper',
  'mergerfs',
  'mmdebstrap',
  'openssh-client',
  'openssl',
  'podman',
  'procps',
  'prometheus', // for promtool
  'qemu-system-x86',
  'qemu-utils',
  'rsync',
  'runc',
  'samba',
  'samba-vfs-modules',
  'smbclient',
  'socat',
  'sqlite3',
  'tcpdump',
  'unzip',
  'xfsprogs',
  'xz-utils',
];

/** Installs the Debian packages that the lab runs, without starting or enabling their services. */
export async function installHostPackages(settings: LabSettings): Promise<void> {
  const missing = await listMissingPackages(settings);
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

export async function listMissingPackages({ kubernetes }: LabSettings): Promise<string[]> {
  const wanted = kubernetes === '1.20' ? [...packages, 'golang-go'] : packages;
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
