import { readFileSync } from 'node:fs';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { exec, nodeNames, waitFor } from '../lab/index.ts';
import { failedSends, inVolume, mount, stopsAtFailedSend, unmount } from '../support/nodes.ts';
import { damageIn, imageOf, makeClass, makeVolume, MiB, ownServer } from '../support/storage.ts';

// Appends 1 MiB at a time, from pages that are not adjacent in memory, and prints a dot after each fsync.
const STREAM = String.raw`
import mmap, os, select, sys
fd, memory = os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT | os.O_DIRECT), mmap.mmap(-1, 4096)
memory.write(b'x' * 4096)
while not select.select([0], [], [], 0)[0]:
    assert os.writev(fd, [memory] * 256) == 1 << 20
    os.fsync(fd)
    os.write(1, b'.')`;

test.concurrent.for(nodeNames)(
  'on %s a server that dies while a write is being sent costs no acknowledged byte',
  async (node, context) => {
    const server = await ownServer(context);
    const volume = await makeVolume(await makeClass({}, { server }), '10Gi');
    const path = await mount(node, volume);
    const countFailures = async () => (await failedSends(node, server)).length;
    const goal = (await countFailures()) + 2;
    const writer = exec(node, ['python3', '-c', STREAM, `${path}/file`], { reject: false });
    let [acknowledgedMiB, isRunning] = [0, true];
    writer.stdout.on('data', (dots) => (acknowledgedMiB += dots.length));
    void writer.then(() => (isRunning = false));
    const advance = (from = acknowledgedMiB) =>
      waitFor('a write', () => acknowledgedMiB > from || !isRunning, { intervalMs: 20 });

    // Whether a kill meets a send is chance. On an idle machine one in three does.
    await advance();
    for (let kills = 0; kills < 12 && isRunning && (await countFailures()) < goal; kills++) {
      await server.stop();
      await server.start();
      await advance();
    }
    writer.stdin.end();
    const { stderr } = await writer;
    expect(stderr).toMatch(stopsAtFailedSend(node) ? /^$|Input\/output error|Read-only/ : /^$/);

    await unmount(node, path);
    await inVolume(node, volume, 'true');
    expect(await damageIn(volume)).toBe('');
    const copy = `${server.shareDir}/copy`;
    await execa('debugfs', ['-R', `dump file ${copy}`, imageOf(volume)]);
    const expected = Buffer.alloc(acknowledgedMiB * MiB, 'x');
    expect(acknowledgedMiB).toBeGreaterThan(0);
    expect(readFileSync(copy).subarray(0, expected.length).equals(expected)).toBe(true);
  },
);
