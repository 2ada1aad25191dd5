// @module-tag long
import { createInterface } from 'node:readline';
import { expect, test } from 'vitest';
import { exec, nodeNames, waitFor } from '../../lab/index.ts';
import { inVolume, mount, sh, unmount } from '../../support/nodes.ts';
import { makeClass, makeVolume, ownServer } from '../../support/storage.ts';

// Reads until its input ends.
const READ = `
import mmap, os, select, sys
fd, buffer = os.open(sys.argv[1], os.O_RDONLY | os.O_DIRECT), mmap.mmap(-1, 65536)
while not select.select([0], [], [], 0.1)[0]:
    assert os.preadv(fd, [buffer], 0) == 65536 and buffer[:2] == b'y\\n'
    print(flush=True)`;

test.concurrent.for(nodeNames)(
  'on %s a ReadOnlyMany reader outlasts restarts that interrupt its reads',
  async (node, context) => {
    const server = await ownServer(context);
    const accessModes = ['ReadWriteOnce', 'ReadOnlyMany'];
    const volume = await makeVolume(await makeClass({}, { server }), '16Mi', { accessModes });
    await inVolume(node, volume, 'yes | head -c 65536 > file');
    const path = await mount(node, volume, { readOnly: true });
    const reader = exec(node, ['python3', '-c', READ, `${path}/file`], { reject: false });
    let [reads, isRunning] = [0, true];
    createInterface(reader.stdout).on('line', () => reads++);
    void reader.then(() => (isRunning = false));
    const advance = (goal = reads + 3) => waitFor('more reads', () => reads >= goal || !isRunning);
    const inFlight = 'cat /sys/dev/block/$(mountpoint -d "$1")/inflight';

    for (let round = 0; round < 2 && isRunning; round++) {
      await advance();
      await server.freeze();
      await waitFor('a read to wait', async () => !isRunning || parseInt(await sh(node, inFlight, path)) > 0);
      await server.stop();
      await server.start();
    }
    await advance();
    reader.stdin.end();
    expect(await reader).toMatchObject({ exitCode: 0, stderr: '' });
    await unmount(node, path);
  },
);
