// Writers whose sends can be caught under way.
import { execa } from 'execa';
import { waitFor } from '../lab/index.ts';
import { mount, sh } from './nodes.ts';
import { imageOf, makeClass, makeVolume } from './storage.ts';
import { startStream } from './stream.ts';

// The server's kernel would otherwise take in all that the writers have, and no send would wait.
export const SMALL_BUFFER = { global: { 'socket options': 'TCP_NODELAY SO_RCVBUF=262144' } };

/** Whether a socket to the server has no room left, so that its sender waits. */
async function isSendStalled(node, { address }) {
  const sockets = await sh(node, 'ss -Htnm state established dst "$1"', address);
  return [...sockets.matchAll(/,tb(\d+),f\d+,w(\d+)/g)].some(([, room, queued]) => Number(queued) >= room);
}

/** Holds the server still at a moment when a send is under way. */
export function stallSend(node, server) {
  const catchOne = async () => {
    await server.freeze();
    if ((await isSendStalled(node, server)) || (await isSendStalled(node, server))) return true;
    await server.thaw();
    return false;
  };
  return waitFor(`a send on ${node} to stall`, catchOne, { intervalMs: 100 });
}

export async function mountStreams(node, server, kinds, settings = {}) {
  const storageClass = await makeClass({}, { server });
  return Promise.all(
    kinds.map(async ({ how, blockBytes }) => {
      const volume = await makeVolume(storageClass, '256Mi');
      if (blockBytes) await execa('mkfs.ext4', ['-qF', `-b${blockBytes}`, '-Enodiscard', imageOf(volume)]);
      const path = await mount(node, volume, settings);
      return { volume, path, stream: startStream(node, { volume, path }, how) };
    }),
  );
}
