// The first release, run beside today's agent and in its image, meets volumes that today's code made.
import { rmSync, symlinkSync } from 'node:fs';
import { execa } from 'execa';
import { beforeAll, expect, test } from 'vitest';
import { exec, nodeNames } from '../lab/index.ts';
import { mount, tryMount, unmount } from '../support/nodes.ts';
import { checkoutDir, unpackRelease } from '../support/package.ts';
import { digestOf, login, makeClass, makeEncryptedClass, makeVolume, unique } from '../support/storage.ts';
import { enterAgent, startBeside } from '../support/workloads.ts';

const PROGRAM = '/var/lib/kubelet/loopnas-test/released/loopnas.cjs';
const ENV = { LOOPNAS_USERNAME: login.username, LOOPNAS_PASSWORD: login.password };

beforeAll(async () => {
  const released = await unpackRelease();
  symlinkSync(`${checkoutDir}/node_modules`, `${released}/node_modules`);
  await execa('node', ['scripts/build.mjs'], { cwd: released });
  for (const node of nodeNames)
    await execa('tar', ['-cC', `${released}/dist`, '.'], { encoding: 'buffer' }).pipe(
      exec(node, [
        'sh',
        '-c',
        'mkdir -p "${1%/*}"; cd "${1%/*}"; tar -x; ln -sfn /opt/loopnas/node_modules .',
        'sh',
        PROGRAM,
      ]),
    );
  return () => rmSync(released, { recursive: true });
});

test.concurrent.for(nodeNames)(
  'on %s it refuses an encrypted volume and leaves it whole, and opens a plain one',
  async (node) => {
    const plain = await makeVolume(await makeClass(), '16Mi');
    const encrypted = await makeVolume(await makeEncryptedClass(), '16Mi');
    const { source, subDir } = encrypted.options;
    const before = await digestOf(encrypted);
    const pluginDir = `/var/lib/kubelet/loopnas-test/${unique('plugins')}`;
    const flags = ['--csi=off', `--run-dir=/run/loopnas/${unique('released')}`, `--plugin-dir=${pluginDir}`];
    const agent = await startBeside(node, [PROGRAM, 'agent', ...flags], ENV);
    try {
      await unmount(node, await mount(node, plain, { pluginDir }), pluginDir);
      expect((await tryMount(node, encrypted, { pluginDir })).message).toContain(
        'unknown volume option "encrypted"',
      );
      expect((await tryMount(node, { options: { source, subDir } }, { pluginDir })).message).toContain(
        'format version 2',
      );
    } finally {
      await agent.stop();
    }
    const repair = [...(await enterAgent(node, ENV)), PROGRAM, 'fsck', '--repair', source, subDir];
    expect((await exec(node, repair, { reject: false, stdin: 'ignore' })).stderr).toContain(
      'format version 2',
    );
    expect(await digestOf(encrypted)).toBe(before);
  },
);
