// @module-tag long
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { eventOf, get, gone } from '../../support/api.ts';
import { backUp, backupsOf, claimFromBackup, makeRepository, snapshotsIn } from '../../support/backups.ts';
import { succeeds, trashOf } from '../../support/lives.ts';
import {
  caughtUp,
  forbidClaimsOf,
  moveApp,
  nothingLeftOfMoves,
  startApp,
  tryMove,
} from '../../support/moves.ts';
import { deletePods, inPod, runPod } from '../../support/pods.ts';
import { claimOf, snapshot, trySnapshot } from '../../support/snapshots.ts';
import { bound, imageOf, makeClass, makeEncryptedClass, makeVolume } from '../../support/storage.ts';

test('a move encrypts a volume, and the next gives it another master key; its backups go on', async (context) => {
  const repository = await makeRepository(context, 'rest');
  const plain = await makeClass(repository.parameters);
  const encrypted = await makeEncryptedClass({
    ...{ ...repository.parameters, fsType: 'xfs', source: plain.source },
    subDir: 'by-name-${pvc.metadata.name}',
  });
  encrypted.dir = plain.dir;
  const app = await startApp(context, plain);
  const original = await bound(app.claim, plain);
  await snapshot(original, 'plain');
  const before = await backUp(original);
  const keyDigestOf = async (volume) =>
    /Digest: +(.*)/.exec((await execa('cryptsetup', ['luksDump', imageOf(volume)])).stdout)[1];

  const first = await moveApp(app, encrypted);
  const digest = await keyDigestOf(first);
  expect((await trySnapshot('rollback', first, 'plain')).stderr).toContain('is from before a move');
  await bound(await claimFromBackup(plain, app.claim.metadata.name), plain);
  const second = await moveApp(app, encrypted);
  expect(await keyDigestOf(second)).not.toBe(digest);
  expect(await trashOf(plain)).toHaveLength(2);

  const after = await backUp(second);
  expect(await backupsOf(second)).toMatchObject([{ id: before.id }, { id: after.id }]);
  expect((await snapshotsIn(repository)).at(-1).parent).toBe(before.id);
  expect(
    JSON.parse(await succeeds(['snapshot', 'ls', encrypted.name, app.word, '-o', 'json'])),
  ).toMatchObject([{ name: 'plain' }]);
});

test('a directory volume moves into an image and back, also if its StatefulSet makes the claim first', async (context) => {
  // SQLite works on a share only with no locks.
  const makeFolders = () => makeClass({ volumeType: 'directory' }, { mountOptions: ['nobrl'] });
  const [folders, images] = [await makeFolders(), await makeClass()];
  const app = await startApp(context, folders, { hasTree: false });
  await moveApp(app, images, '--size', '512Mi');
  expect(await trashOf(folders)).toHaveLength(1);

  const others = await makeFolders();
  const moving = tryMove(app, others, '--size', '256Mi');
  await caughtUp(app);
  const allow = await forbidClaimsOf(others);
  const { stdout } = await tryMove(app, others, '--size', '256Mi', '--restart-pods');
  await allow();
  expect((await moving).stdout).toContain('keeps no owners, modes');
  await app.expectWhole();
  const { claim, pv } = await bound(app.claim, others);
  expect([claim.spec.storageClassName, pv.spec.storageClassName]).toEqual([folders.name, others.name]);
  expect(stdout).toContain(`moved to ${pv.metadata.name}`);
  await eventOf(claim, /^ClaimMadeAgain: /);
  await nothingLeftOfMoves();
});

test('--from-class moves each claim of a class, a raw block volume too', async () => {
  const [old, fresh] = [
    await makeClass({ volumePlugin: 'csi' }),
    await makeEncryptedClass({ volumePlugin: 'csi' }),
  ];
  const volumes = {
    disk: await makeVolume(old, '16Mi', { volumeMode: 'Block' }),
    data: await makeVolume(old, '16Mi', { accessModes: ['ReadWriteOncePod'] }),
  };
  const pod = await runPod('node1', volumes);
  expect((await tryMove({ word: claimOf(volumes.data) }, fresh, '--restart-pods')).stderr).toContain(
    'nothing would make the pod',
  );
  const moving = succeeds(['move', '--from-class', old.name, '--class', fresh.name]);
  for (const volume of Object.values(volumes)) await caughtUp({ word: claimOf(volume) });
  const DESCRIBE = 'cat /data/late; md5sum /disk';
  const content = await inPod(
    pod,
    `echo late > /data/late; echo late | dd of=/disk bs=1M seek=9 conv=fsync 2>/dev/null; ${DESCRIBE}`,
  );
  await deletePods(pod);
  await moving;
  for (const { claim, pv } of Object.values(volumes)) {
    expect((await get(claim)).spec.storageClassName).toBe(fresh.name);
    await gone(pv);
  }
  const later = await runPod('node2', volumes);
  expect(await inPod(later, DESCRIBE)).toBe(content);
  await deletePods(later);
});
