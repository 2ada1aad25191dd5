import { createInterface } from 'node:readline';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { checkoutDir } from '../support/package.ts';

test('the demo of the page serves real images and snapshots, with no lab', async ({ onTestFinished }) => {
  const demo = execa('npm', ['run', '-s', 'ui:demo'], { cwd: checkoutDir, detached: true, reject: false });
  onTestFinished(() => (process.kill(-demo.pid), demo.then(() => undefined)));
  const { value: line } = await createInterface(demo.stdout)[Symbol.asyncIterator]().next();
  const [address] = /http:\S+/.exec(line ?? (await demo).stderr);
  expect(await (await fetch(`${address}page.js`)).text()).toContain('All is well');
  const { problems, volumes, unclaimed } = await (await fetch(`${address}api/status?arrival`)).json();
  expect(problems).toMatchObject([{ subject: 'home/recorder' }]);
  expect(volumes.find(({ claim }) => claim === 'photos/library')).toMatchObject({ snapshots: { count: 3 } });
  expect(unclaimed).toMatchObject([{ claim: 'notes/drafts', state: 'in the trash' }]);
});
