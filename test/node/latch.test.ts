import { createInterface } from 'node:readline';
import { expect, test } from 'vitest';
import { exec, nodeNames, waitFor } from '../lab/index.ts';
import { abortConnections, inVolume, mount, sh, unmount } from '../support/nodes.ts';
import { mountStreams, SMALL_BUFFER, stallSend } from '../support/sends.ts';
import { makeClass, makeVolume, ownServer, unique } from '../support/storage.ts';
import { kernelOf } from '../support/versions.ts';
import { startBeside } from '../support/workloads.ts';

const latchStatus = (node, path) =>
  sh(node, 'dmsetup status --noflush "$(cat /sys/dev/block/$(mountpoint -d "$1")/slaves/*/dm/name)"', path);

test.concurrent(
  'an agent that is killed as it learns of a lost write leaves a tripped latch, which the next one does not reset',
  async (context) => {
    const node = nodeNames.find((name) => kernelOf(name) === '6.12');
    const server = await ownServer(context, SMALL_BUFFER);
    const pluginDir = `/var/lib/kubelet/loopnas-test/${unique('plugins')}`;
    const flags = ['--csi=off', `--run-dir=/run/loopnas/${unique('latch')}`, `--plugin-dir=${pluginDir}`];
    const first = await startBeside(node, ['loopnas', 'agent', ...flags]);
    context.onTestFinished(first.stop);
    const [{ stream, path }] = await mountStreams(node, server, [{ how: 'direct' }], { pluginDir });
    await stream.advance();

    const trap = ['strace', '-f', '-etrace=syncfs', '-einject=syncfs:delay_exit=600s', '-p', first.pid];
    const strace = exec(node, trap, { reject: false, stdin: 'ignore' });
    const said = [];
    createInterface(strace.stderr).on('line', (line) => said.push(line));
    await waitFor('strace', () => said.some((line) => line.includes('attached')));
    await stallSend(node, server);
    await abortConnections(node, server);
    await server.thaw();
    await waitFor('the kernel to tell of the loss', () => said.some((line) => /syncfs.*= -1 /.test(line)));
    await sh(node, 'kill -9 "$1" $(awk "/^TracerPid/ { print \\$2 }" /proc/$1/status)', first.pid);
    await first.ended;
    expect(await latchStatus(node, path)).toMatch(/\d:\d+ F /);

    const second = await startBeside(node, ['loopnas', 'agent', ...flags]);
    context.onTestFinished(second.stop);
    await waitFor('the writer to fail', () => !stream.isRunning || stream.lost.length > 0);
    expect(await stream.stop()).toMatch(/Input\/output error|Read-only/);
    await unmount(node, path, pluginDir);
  },
);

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
