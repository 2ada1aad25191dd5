// @module-tag long
// `npm run test:sends` runs this with 50 faults of each kind.
import { expect, test } from 'vitest';
import { nodeAddresses, nodeNames } from '../lab/index.ts';
import { failedSends, unmount } from '../support/nodes.ts';
import { mountStreams, SMALL_BUFFER, stallSend } from '../support/sends.ts';
import { damageIn, ownServer } from '../support/storage.ts';
import { kernelOf } from '../support/versions.ts';

const FAULTS = Number(process.env.LOOPNAS_SEND_FAULTS ?? 2);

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
