import { ensureArtefact } from './cache.ts';
import { bootstrapDebian } from './debian-tree.ts';

// No Node, jq or cifs-utils: loopnas must work on a host that has none of them.
const packages = [
  'acl',
  'attr',
  'busybox',
  'containerd',
  'containernetworking-plugins',
  'cryptsetup-bin',
  'curl',
  'dbus', // for the kubelet's graceful shutdown
  'dmsetup',
  'e2fsprogs',
  'fio',
  'iproute2',
  'iptables',
  'kmod',
  'multipath-tools',
  'openssh-server',
  'policycoreutils',
  'procps',
  'runc',
  'socat',
  'sqlite3',
  'strace',
  'systemd-sysv',
  'udev',
  'util-linux',
  'xfsprogs',
];

/** Gives a folder with the nodes' Debian, as its packages install it. */
export function ensureNodeTree(): Promise<string> {
  return ensureArtefact({
    name: 'node-tree',
    title: "Installing the nodes' Debian",
    inputs: packages,
    build: (out) => bootstrapDebian(out, packages),
  });
}
