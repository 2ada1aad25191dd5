// @module-tag long
import { expect, test } from 'vitest';
import { get } from '../../support/api.ts';
import { succeeds } from '../../support/lives.ts';
import { drill, setUpMove } from '../../support/move-drill.ts';
import { nothingLeftOfMoves, tryMove } from '../../support/moves.ts';
import { namesIn } from '../../support/storage.ts';

test.for(['servers', 'node'])(
  'with the %s killed at each step of a move, the claim keeps all its data',
  (victim, context) => drill(context, victim),
);

test('a move that is cancelled in its last step gives the claim its old volume back', async (context) => {
  const { app, fresh, original, reachHold } = await setUpMove(context);
  void tryMove(app, fresh);
  await reachHold();
  expect(await succeeds(['move', app.word, '--cancel'])).toContain('the move is cancelled');
  await app.expectWhole();
  expect((await get(app.claim)).spec).toEqual(original.claim.spec);
  expect((await get(original.pv)).spec).toMatchObject({ ...original.pv.spec, claimRef: {} });
  await nothingLeftOfMoves();
  expect(namesIn(fresh.dir)).toEqual([]);
});
