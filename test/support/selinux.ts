import { sh } from './nodes.ts';

/** For a pod that has these categories, and a network of its own. */
export const confinedTo = (categories) => ({
  hostNetwork: false,
  securityContext: { seLinuxOptions: { level: `s0:${categories}` } },
});

/** What Debian's policy denies a node that has no loopnas. None of it keeps a pod from running. */
const NODES_OWN = [
  /comm="(kubelet|containerd\S*|mount|modprobe)".* (path="\/var\/(log|lib\/kubelet\/pki)\/|kmod="net-pf-|name="opt")/,
  /\{ signull \} .*comm="kubelet"/,
  /comm="systemd-tmpfile" name="root"/,
  /comm="multipathd" name="multipath"/,
];

/** What SELinux has denied on the node since it booted. */
export async function denialsOn(node) {
  const log = await sh(node, 'journalctl --sync; journalctl -b -o cat _TRANSPORT=audit');
  const denials = log.split('\n').filter((line) => /avc: +denied|SELINUX_ERR/.test(line));
  const isOwn = (line) => NODES_OWN.some((own) => own.test(line));
  return { ofNode: denials.filter(isOwn), others: denials.filter((line) => !isOwn(line)) };
}
