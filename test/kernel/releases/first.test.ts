// @module-tag long
// The first release, run beside today's agent and in its image, meets volumes that today's code made.
import { expect, test } from 'vitest';
import { ensureBundle } from '../../lab/artefacts/bundle.ts';
import { ensureRelease } from '../../lab/artefacts/releases.ts';
import { exec } from '../../lab/index.ts';
import { enterAgent, lendBundle, ownAgent } from '../../support/beside.ts';
import { mount, tryMount, unmount } from '../../support/nodes.ts';
import { digestOf, login, makeClass, makeEncryptedClass, makeVolume } from '../../support/storage.ts';

const ENV = { LOOPNAS_USERNAME: login.username, LOOPNAS_PASSWORD: login.password };

test.concurrent(
  'the first release refuses an encrypted volume and leaves it whole, and opens a plain one',
  async () => {
    const node = 'node1';
    const plain = await makeVolume(await makeClass(), '16Mi');
    const encrypted = await makeVolume(await makeEncryptedClass(), '16Mi');
    const { source, subDir } = encrypted.options;
    const before = await digestOf(encrypted);
    const program = await lendBundle(node, await ensureBundle(await ensureRelease('first')));
    const { pluginDir, start } = ownAgent(node, { program, env: ENV });
    const agent = await start();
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
    const repair = [...(await enterAgent(node, ENV)), program, 'fsck', '--repair', source, subDir];
    expect((await exec(node, repair, { reject: false, stdin: 'ignore' })).stderr).toContain(
      'format version 2',
    );
    expect(await digestOf(encrypted)).toBe(before);
  },
);
