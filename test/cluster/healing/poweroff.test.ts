// Its first process ignores SIGTERM, as a plain shell does.
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { boot, crash, shutdown } from '../../lab/index.ts';
import { remove } from '../../support/api.ts';
import { timed } from '../../support/controllers.ts';
import { otherThan } from '../../support/nodes.ts';
import { deletePods, inPod, runPod } from '../../support/pods.ts';
import { imageOf, makeClass, makeEncryptedClass, makeVolume, namesIn } from '../../support/storage.ts';
import { agentOn, agentReady, metricsOf, rolledOut, theController } from '../../support/workloads.ts';

const busy = (write) => ({ script: `trap '' TERM; while :; do ${write}; sleep 0.2; done &` });

test('a node with busy volumes of each kind powers off, and the other mounts them with no takeover', async () => {
  const other = (await theController()).node;
  const node = otherThan(other);
  const csi = { volumePlugin: 'csi' };
  const [flex, xfs, encrypted, folder, block] = await Promise.all([
    makeVolume(await makeClass(), '64Mi'),
    makeVolume(await makeClass({ ...csi, fsType: 'xfs' }), '300Mi'),
    makeVolume(await makeEncryptedClass(csi), '64Mi'),
    makeVolume(await makeClass({ volumeType: 'directory' })),
    makeVolume(await makeClass(csi), '16Mi', { volumeMode: 'Block' }),
  ]);
  const filesystems = { flex, xfs, encrypted, folder };
  const names = Object.keys(filesystems).join(' ');
  const pods = await Promise.all([
    runPod(node, filesystems, busy(`for v in ${names}; do date >>/$v/log; sync /$v/log; done`)),
    runPod(
      node,
      { block },
      { script: 'while :; do date | dd of=/block seek=8 conv=fsync 2>/dev/null; sleep 0.2; done &' },
    ),
  ]);
  await inPod(pods[0], `for v in ${names}; do echo unsynced >/$v/last; done`);
  await inPod(pods[1], 'echo unsynced | dd of=/block');
  const takeovers = async () =>
    /^loopnas_takeovers_total (\d+)/m.exec(await metricsOf(await agentOn(other)))[1];
  const before = await takeovers();

  try {
    await timed('the node was off', shutdown(node));
    for (const { dir } of [flex, xfs, encrypted, block])
      expect(namesIn(dir)).toEqual(['disk-0.img', 'volume.json']);
    expect((await execa('dumpe2fs', ['-h', imageOf(flex)])).stdout).not.toContain('needs_recovery');
    const next = await runPod(other, { ...filesystems, block });
    expect(await inPod(next, `for v in ${names}; do cat /$v/last; done; head -c 8 /block`)).toBe(
      Array(5).fill('unsynced').join('\n'),
    );
    expect(await takeovers()).toBe(before);
    await deletePods(next);
  } finally {
    for (const pod of pods) await remove(pod, { gracePeriodSeconds: 0 });
    await crash(node);
    await boot(node);
    await agentReady(node);
    await rolledOut();
  }
});
