// @module-tag long
import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { withdraw } from '../../support/lives.ts';
import { readManual } from '../../support/manual.ts';
import { makeForeignClass, startApp } from '../../support/moves.ts';

test('the page on moves works as it is written', async (context) => {
  const { cwd, follow } = await readManual('');
  context.onTestFinished(() => withdraw(app.claim).then(() => rmSync(cwd, { recursive: true })));
  const app = await startApp(context, await makeForeignClass(), { name: 'db' });
  expect(await follow('move')).toMatch(/would copy.*moved to.*stays, as Retain/s);
  await app.expectWhole();
});
