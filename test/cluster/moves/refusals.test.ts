import { expect, test } from 'vitest';
import { get } from '../../support/api.ts';
import { caughtUp, forbidClaimsOf, nothingLeftOfMoves, startApp, tryMove } from '../../support/moves.ts';
import { makeClass, namesIn, ownServer, bound } from '../../support/storage.ts';
import { loopnas } from '../../support/workloads.ts';

test('a move that cannot succeed, is only rehearsed or is cancelled leaves the application alone', async (context) => {
  const [home, other, folders] = [
    await makeClass(),
    await makeClass(),
    await makeClass({ volumeType: 'directory' }),
  ];
  const full = await makeClass({}, { server: await ownServer(context, { sizeMiB: 30 }) });
  const app = await startApp(context, home);
  await app.inData('head -c 32M /dev/urandom > large');
  const { pv } = await bound(app.claim, home);
  const uidsOf = async () => [await get(app.pod), await get(app.claim)].map(({ metadata }) => metadata.uid);
  const uids = await uidsOf();

  const allow = await forbidClaimsOf(other);
  expect((await tryMove(app, other)).stderr).toContain('the cluster would refuse the moved claim');
  await allow();
  for (const [storageClass, flags, pattern] of [
    [{ name: 'nosuch' }, [], /StorageClass "nosuch" does not exist/],
    [
      other,
      ['--size', '32Mi'],
      /the files take 32\.\d+ MiB, and do not fit in 32Mi: give --size, with 64Mi or more/,
    ],
    [full, [], /is too full: the copy needs 32/],
    [folders, ['--dry-run'], /a directory volume cannot hold "\/tree\//],
  ])
    expect(await tryMove(app, storageClass, '--restart-pods', ...flags)).toMatchObject({
      exitCode: 1,
      stderr: expect.stringMatching(pattern),
    });
  expect((await tryMove(app, home)).stdout).toContain(`it is of the class ${home.name} already`);
  expect((await tryMove(app, other, '--dry-run', '--restart-pods')).stdout).toMatch(
    /would copy \d+ files and folders with 32\.\d+ MiB into a volume of 1Gi/,
  );

  const moving = tryMove(app, other);
  await caughtUp(app);
  expect((await tryMove(app, folders)).stderr).toContain('is being moved to the class');
  expect(await loopnas(['move', app.word, '--cancel'])).toMatchObject({ exitCode: 0 });
  expect(await moving).toMatchObject({
    exitCode: 1,
    stderr: expect.stringContaining('the move is cancelled'),
  });

  await nothingLeftOfMoves();
  expect(await uidsOf()).toEqual(uids);
  expect((await get(pv)).spec).toEqual(pv.spec);
  expect([other, full, folders].flatMap(({ dir }) => namesIn(dir))).toEqual([]);
  await app.expectWhole();
});
