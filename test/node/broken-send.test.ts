// `npm run test:sends` runs this with 50 faults of each kind.
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { nodeAddresses, nodeNames, waitFor } from '../lab/index.ts';
import { abortConnections, failedSends, mount, sh, unmount } from '../support/nodes.ts';
import { damageIn, imageOf, makeClass, makeVolume, ownServer } from '../support/storage.ts';
import { startStream } from '../support/stream.ts';
import { kernelOf } from '../support/versions.ts';

const FAULTS = Number(process.env.LOOPNAS_SEND_FAULTS ?? 2);

// The server's kernel would otherwise take in all that the writers have, and no send would wait.
const SMALL_BUFFER = { global: { 'socket options': 'TCP_NODELAY SO_RCVBUF=262144' } };

/** Whether a socket to the server has no room left, so that its sender waits. */
async function isSendStalled(node, { address }) {
  const sockets = await sh(node, 'ss -Htnm state established dst "$1"', address);
  return [...sockets.matchAll(/,tb(\d+),f\d+,w(\d+)/g)].some(([, room, queued]) => Number(queued) >= room);
}

/** Holds the server still at a moment when a send is under way. */
function stallSend(node, server) {
  const catchOne = async () => {
    await server.freeze();
    if ((await isSendStalled(node, server)) || (await isSendStalled(node, server))) return true;
    await server.thaw();
    return false;
  };
  return waitFor(`a send on ${node} to stall`, catchOne, { intervalMs: 100 });
}

async function mountStreams(node, server, kinds) {
  const storageClass = await makeClass({}, { server });
  return Promise.all(
    kinds.map(async ({ how, blockBytes }) => {
      const volume = await makeVolume(storageClass, '256Mi');
      if (blockBytes) await execa('mkfs.ext4', ['-qF', `-b${blockBytes}`, '-Enodiscard', imageOf(volume)]);
      const path = await mount(node, volume);
      return { volume, path, stream: startStream(node, { volume, path }, how) };
    }),
  );
}

test.concurrent.for(nodeNames)(
  `on %s, ${FAULTS} restarts and ${FAULTS} resets cause no error and lose no byte of large, unaligned or 1 KiB-block writes`,
  { timeout: 3_600_000 },
  async (node, context) => {
    const server = await ownServer(context, SMALL_BUFFER);
    const kinds = [{ how: 'buffered' }, { how: 'direct' }, { how: 'direct', blockBytes: 1024 }];
    const mounted = await mountStreams(node, server, kinds);
    const advance = () => Promise.all(mounted.map(({ stream }) => stream.advance()));
    const restart = () => server.stop().then(server.start);
    const reset = () => server.reset(nodeAddresses(node).address).then(server.thaw);
    await advance();

    for (let round = 0; round < FAULTS; round++) {
      for (const fault of [restart, reset]) {
        // The other half meet whatever is going on.
        if (round % 2 === 0) await stallSend(node, server);
        await fault();
        await advance();
      }
      if (round % 10 === 9) console.log(`Linux ${kernelOf(node)}: ${round + 1} of each fault`);
    }
    // The kernel that would drop a failed send must see none.
    const failures = (await failedSends(node, server)).length;
    if (kernelOf(node) === '6.12') expect(failures).toBe(0);
    else expect(failures).toBeGreaterThanOrEqual(FAULTS / 2);

    for (const { stream } of mounted) expect(await stream.stop()).toBe('');
    for (const { volume, path } of mounted) {
      await unmount(node, path);
      expect(await damageIn(volume)).toBe('');
    }
    const mebibytes = mounted.reduce((sum, { stream }) => sum + stream.acknowledgedMiB, 0);
    console.log(`Linux ${kernelOf(node)}: ${mebibytes} MiB checked, ${failures} failed sends logged`);
  },
);

test.concurrent.for(nodeNames)(
  'on %s, destroying the socket on the node itself during a send loses no acknowledged byte',
  async (node, context) => {
    const server = await ownServer(context, SMALL_BUFFER);
    const [{ stream, path }] = await mountStreams(node, server, [{ how: 'direct' }]);
    await stream.advance();
    await stallSend(node, server);
    await abortConnections(node, server);
    await server.thaw();
    // No packet is involved, so nothing can keep this send from failing.
    if (kernelOf(node) === '6.12') expect(await stream.ended()).toMatch(/Input\/output error|Read-only/);
    else expect(await stream.advance().then(stream.stop)).toBe('');
    expect(await failedSends(node, server)).not.toEqual([]);
    await unmount(node, path);
  },
);
