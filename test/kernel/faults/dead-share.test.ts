// @module-tag long
import { expect, test } from 'vitest';
import { nodeNames } from '../../lab/index.ts';
import { mount, noTracesOf, unmount } from '../../support/nodes.ts';
import { login, makeClass, makeVolume, ownServer } from '../../support/storage.ts';
import { agentOn, loopnas } from '../../support/workloads.ts';

test.concurrent.for(nodeNames)('on %s fsck checks xfs while another share is dead', async (node, context) => {
  const dead = await ownServer(context);
  const deadClass = await makeClass(
    { volumeType: 'directory' },
    { server: dead, mountOptions: ['actimeo=0'] },
  );
  const deadPath = await mount(node, await makeVolume(deadClass));
  const storageClass = await makeClass({ fsType: 'xfs' });
  const { options } = await makeVolume(storageClass);
  const input = `username=${login.username}\npassword=${login.password}\n`;
  const args = ['fsck', storageClass.source, options.subDir, '--repair', '--credentials=-'];

  await dead.stop();
  const result = await loopnas(args, { input, inside: await agentOn(node), timeout: 180_000 });
  await dead.start();
  expect(result).toMatchObject({ exitCode: 0, stdout: `${options.subDir}: clean` });
  await unmount(node, deadPath);
  await noTracesOf(node, deadClass);
});
