import { readFileSync } from 'node:fs';
import { Wait } from 'testcontainers';
import { expect, test } from 'vitest';
import { sambaSource } from '../../lab/images/build.ts';
import { containerAddresses, plugIn } from '../../lab/index.ts';
import { container, pidOf, startEngine } from '../../package/engine.ts';
import { noTracesOf } from '../../support/nodes.ts';
import { deletePods, inPod, runPod } from '../../support/pods.ts';
import { withFilesOf } from '../../support/snapshots.ts';
import {
  damageIn,
  deleteVolume,
  makeClass,
  makeSecret,
  makeVolume,
  namesIn,
  usingSecret,
} from '../../support/storage.ts';

test('the image built from samba/ is the server of a claim, and keeps what a pod writes', async ({
  onTestFinished,
}) => {
  const engine = await startEngine();
  onTestFinished(engine.stop);
  const credentials = { username: 'kim', password: `a,b "c' $d ü` };
  const server = await container(await engine.build(sambaSource))
    .withEnvironment({ SMB_USER: credentials.username, SMB_PASSWORD: credentials.password })
    .withWaitStrategy(Wait.forLogMessage('smbd version'))
    .start();
  onTestFinished(async () => void (await server.stop()));
  await plugIn(await pidOf(server), containerAddresses);
  // The container's own view of its share.
  const shareDir = `/proc/${await pidOf(server)}/root/srv/loopnas`;
  const source = `//${containerAddresses.address}/loopnas`;

  const storageClass = await makeClass(usingSecret(await makeSecret(credentials)), {
    server: { source, shareDir },
  });
  const volume = await makeVolume(storageClass, '64Mi');
  const pod = await runPod('node1', { data: volume });
  await inPod(pod, 'echo from the pod > /data/file');
  await deletePods(pod);
  await noTracesOf('node1', storageClass, volume);

  expect(await withFilesOf(volume, ['file'], (folder) => readFileSync(`${folder}/file`, 'utf8'))).toBe(
    'from the pod\n',
  );
  expect(await damageIn(volume)).toBe('');
  await deleteVolume(volume);
  expect(namesIn(storageClass.dir)).toEqual([]);
});
