// The agent as the kubelet sees it: through the shim.
import { exec, waitFor } from '../lab/index.ts';
import { login, loginAndKey, unique } from './storage.ts';

export const PLUGIN_DIR = '/usr/libexec/kubernetes/kubelet-plugins/volume/exec';

/** Each node has another kernel, so this makes each the holder once. */
export const pairs = [
  { holder: 'node1', other: 'node2' },
  { holder: 'node2', other: 'node1' },
] as const;

/** Runs a script with `set -e`; `args` are its $1 and on. */
export async function sh(node, script, ...args) {
  return (await exec(node, ['sh', '-ec', script, 'sh', ...args.map(String)], { stdin: 'ignore' })).stdout;
}

export async function callShim(node, words, pluginDir = PLUGIN_DIR) {
  const { all } = await exec(node, [`${pluginDir}/loopnas~smb/smb`, ...words], {
    stdin: 'ignore',
    all: true,
  });
  return JSON.parse(all);
}

export const newTarget = () => `/var/lib/kubelet/loopnas-test/${unique('target')}`;

export function mountJson(
  { options },
  {
    secret = options.encrypted ? loginAndKey : login,
    readOnly = false,
    fsGroup = undefined,
    namespace = undefined,
  } = {},
) {
  const secretKeys = Object.entries(secret ?? {}).map(([key, value]) => [
    `kubernetes.io/secret/${key}`,
    Buffer.from(value).toString('base64'),
  ]);
  return JSON.stringify({
    ...options,
    ...Object.fromEntries(secretKeys),
    'kubernetes.io/pod.namespace': namespace,
    'kubernetes.io/readwrite': readOnly ? 'ro' : 'rw',
    'kubernetes.io/mounterArgs.FsGroup': fsGroup && String(fsGroup),
  });
}

/** One `mount` call. Returns the shim's answer and the target. */
export async function tryMount(
  node,
  volume,
  { path = newTarget(), pluginDir = PLUGIN_DIR, ...settings } = {},
) {
  return { path, ...(await callShim(node, ['mount', path, mountJson(volume, settings)], pluginDir)) };
}

export async function mount(node, volume, settings = {}) {
  const { status, message, path } = await tryMount(node, volume, settings);
  if (status !== 'Success') throw new Error(`mount on ${node} failed: ${message}`);
  return path;
}

/** Asks again until it works, as the kubelet does. */
export function mountEventually(node, volume, settings = {}) {
  return waitFor(`a mount on ${node}`, () => mount(node, volume, settings));
}

export async function unmount(node, path, pluginDir = PLUGIN_DIR) {
  const { status, message } = await callShim(node, ['unmount', path], pluginDir);
  if (status !== 'Success') throw new Error(`unmount on ${node} failed: ${message}`);
  return true;
}

export function unmountEventually(node, path) {
  return waitFor(`an unmount on ${node}`, () => unmount(node, path));
}

/** Mounts a volume, runs a script in it, and unmounts. */
export async function inVolume(node, volume, script, settings = {}) {
  const path = await mount(node, volume, settings);
  try {
    return await sh(node, `cd "$1"; ${script}`, path);
  } finally {
    await unmount(node, path);
  }
}

export function expandTo(node, path, bytes, pluginDir = PLUGIN_DIR) {
  return callShim(node, ['expandfs', '{}', '', path, String(bytes), '0'], pluginDir);
}

/** The node's share mounts and loop devices that belong to a class. */
export async function tracesOf(node, storageClass, ...volumes) {
  const lines = await sh(
    node,
    'cat /proc/self/mountinfo /sys/block/loop*/loop/backing_file 2>/dev/null || true',
  );
  const marks = [storageClass.name, ...volumes.map(({ options }) => `/${options.subDir}/disk-`)];
  return lines.split('\n').filter((line) => marks.some((mark) => line.includes(mark)));
}

export function noTracesOf(node, storageClass, ...volumes) {
  return waitFor(`${node} to hold nothing of ${storageClass.name}`, async () => {
    const traces = await tracesOf(node, storageClass, ...volumes);
    if (traces.length > 0) throw new Error(traces.join('\n'));
    return true;
  });
}

export async function sizeOf(node, path) {
  const [blocks, blockBytes, inodes] = (await sh(node, 'stat -f -c "%b %S %c" "$1"', path))
    .split(' ')
    .map(Number);
  return { bytes: blocks * blockBytes, inodes };
}

/** Destroys the node's own sockets to a server. User-Mode Linux is built without that, and does nothing. */
export const abortConnections = (node, { address }) => sh(node, 'ss -K dst "$1" >/dev/null', address);

/** What the kernel has logged of requests that it failed to send to the server. */
export async function failedSends(node, { address }) {
  const lines = (await sh(node, 'dmesg | grep -F "$1" || true', `${address} Error -`)).split('\n');
  return lines.filter((line) => line.includes('sending data'));
}

export const otherThan = (node) => pairs.find(({ holder }) => holder === node).other;

/** What the node has read from the server through its SMB client. */
export async function bytesReadBy(node, { address }) {
  const sections = (await sh(node, 'cat /proc/fs/cifs/Stats')).split(/^\d+\) /m);
  return sections
    .filter((section) => section.startsWith(`\\\\${address}\\`))
    .reduce((sum, section) => sum + Number(/Bytes read: (\d+)/.exec(section)[1]), 0);
}
