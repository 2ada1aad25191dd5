// @module-tag long
import { afterAll, expect, test } from 'vitest';
import { ensureRelease } from '../../lab/artefacts/releases.ts';
import { nodeNames, up, waitFor } from '../../lab/index.ts';
import { get, patch, until } from '../../support/api.ts';
import { succeeds } from '../../support/lives.ts';
import { noTracesOf } from '../../support/nodes.ts';
import { deletePods, inPod, runPod } from '../../support/pods.ts';
import { trySnapshot } from '../../support/snapshots.ts';
import {
  damageIn,
  deleteVolume,
  GiB,
  makeClass,
  makeVolume,
  namesIn,
  recordOf,
} from '../../support/storage.ts';

const LOAD = `n=0; while :; do n=$((n + 1))
  for d in flex csi; do echo $n >> /$d/log; dd if=/dev/zero of=/$d/large bs=256k count=1 conv=notrunc,fsync 2>/dev/null; done
  sync /flex/log /csi/log; sleep 1; done &`;
const CHECK_LOGS = 'for d in flex csi; do awk "\\$1 != NR { exit 1 }" /$d/log; done';

afterAll(() => up());

test('volumes that the first release made and mounted go through an upgrade under load, and grow once they are mounted anew', async () => {
  await up({ from: await ensureRelease('first') });

  const classes = await Promise.all(
    ['flex', 'csi'].map((volumePlugin) => makeClass({ volumePlugin, keepDeleted: undefined })),
  );
  const users = await Promise.all(
    nodeNames.map(async (node) => {
      const [flex, csi] = await Promise.all(classes.map((storageClass) => makeVolume(storageClass)));
      expect(recordOf(flex).path, 'the release made it').toBeUndefined();
      expect(csi.pv.spec.csi.volumeHandle).toBe(csi.pv.metadata.name);
      return { node, flex, csi, pod: await runPod(node, { flex, csi }, { script: LOAD }) };
    }),
  );
  await up();

  await Promise.all(
    users.map(async ({ node, flex, csi, pod }) => {
      const steps = async () => Number(await inPod(pod, 'tail -n1 /csi/log'));
      const before = await steps();
      expect((await trySnapshot('create', flex, 'early')).stderr).toMatch(/first release.*stop all its pods/);
      await waitFor('the load to go on', async () => (await steps()) > before);
      await inPod(pod, CHECK_LOGS);
      expect((await get(pod)).status.containerStatuses[0]).toMatchObject({ restartCount: 0, ready: true });
      await deletePods(pod);
      for (const [index, volume] of [flex, csi].entries()) await noTracesOf(node, classes[index], volume);

      const next = await runPod(node, { flex, csi });
      for (const { claim } of [flex, csi])
        await patch(claim, { spec: { resources: { requests: { storage: '3Gi' } } } });
      for (const [name, volume] of Object.entries({ flex, csi })) {
        await until(volume.claim, 'to have grown', ({ status }) => status.capacity.storage === '3Gi');
        expect(Number(await inPod(next, `echo $(($(stat -f -c '%b * %S' /${name})))`))).toBeGreaterThan(
          2.9 * GiB,
        );
        expect(recordOf(volume)).toMatchObject({ formatVersion: 1, sizeBytes: 3 * GiB });
      }
      await inPod(next, CHECK_LOGS);
      await deletePods(next);
    }),
  );
  for (const { node, flex, csi } of users) {
    for (const [index, volume] of [flex, csi].entries()) {
      await noTracesOf(node, classes[index], volume);
      expect(await damageIn(volume)).toBe('');
    }
  }
  await Promise.all(users.flatMap(({ flex, csi }) => [flex, csi]).map(deleteVolume));
  for (const storageClass of classes) await succeeds(['trash', 'rm', storageClass.name]);
  expect(classes.flatMap(({ dir }) => namesIn(dir))).toEqual(['.loopnas-trash', '.loopnas-trash']);
});
