import { expect, test } from 'vitest';
import { eventOf, get } from '../../support/api.ts';
import { DESCRIBE_TREE } from '../../support/backups.ts';
import { withdraw } from '../../support/lives.ts';
import { makeForeignClass, nothingLeftOfMoves, startApp } from '../../support/moves.ts';
import { inVolume } from '../../support/nodes.ts';
import {
  bound,
  cloneOf,
  makeClaim,
  makeClass,
  makeEncryptedClass,
  makeVolume,
  namesIn,
  recordOf,
} from '../../support/storage.ts';

test("a copy of another driver's claim is finished once no pod writes it, and a copy of that is encrypted, smaller and xfs", async (context) => {
  const [plain, encrypted] = [await makeClass(), await makeEncryptedClass({ fsType: 'xfs' })];
  const app = await startApp(context, await makeForeignClass('local'));
  const pending = await makeClaim(plain, '1Gi', cloneOf(app));
  await eventOf(pending, new RegExp(`waiting for you to stop the pod ${app.name}-0`));
  await app.inData('echo late > tree/late');
  const tree = await app.describe();
  expect((await get(pending)).status.phase).toBe('Pending');
  await app.scale(0);
  const second = await makeVolume(encrypted, '300Mi', cloneOf(await bound(pending, plain)));
  expect(recordOf(second)).toMatchObject({ fsType: 'xfs', formatVersion: 2 });
  expect(await inVolume('node2', second, DESCRIBE_TREE)).toBe(tree);
  await nothingLeftOfMoves();
});

test(
  'a copy into a directory volume says what that does not keep, and refuses what it cannot hold',
  { tags: ['long'] },
  async () => {
    const [folders, plain] = [await makeClass({ volumeType: 'directory' }), await makeClass()];
    const original = await makeVolume(await makeEncryptedClass(), '64Mi');
    await inVolume('node1', original, 'echo one > Name; echo two > name');
    const refused = await makeClaim(folders, '64Mi', cloneOf(original));
    await eventOf(refused, /cannot hold "\/[nN]ame", whose name differs/);
    await withdraw(refused);
    expect(namesIn(folders.dir)).toEqual([]);

    await inVolume('node1', original, 'mv name other');
    const folder = await makeVolume(folders, '64Mi', cloneOf(original));
    await eventOf(folder.claim, /^MetadataNotKept: /);
    expect(namesIn(folder.dir)).toEqual(['Name', 'other']);
    for (const source of [folder, original])
      expect(
        await inVolume('node2', await makeVolume(plain, '64Mi', cloneOf(source)), 'cat Name other'),
      ).toBe('one\ntwo');
    await nothingLeftOfMoves();
  },
);
