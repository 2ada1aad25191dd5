import { createInterface } from 'node:readline';
import { execa } from 'execa';
import { chromium } from 'playwright-core';
import { expect, test } from 'vitest';
import { checkoutDir } from '../support/package.ts';

test('the demo of the page serves real images and snapshots, with no lab', async ({ onTestFinished }) => {
  const demo = execa('npm', ['run', '-s', 'ui:demo'], { cwd: checkoutDir, detached: true, reject: false });
  onTestFinished(() => (process.kill(-demo.pid), demo.then(() => undefined)));
  const { value: line } = await createInterface(demo.stdout)[Symbol.asyncIterator]().next();
  if (!line) throw new Error((await demo).stderr);
  const [address] = /http:\S+/.exec(line);
  expect(await (await fetch(`${address}page.js`)).text()).toContain('All is well');
  const { problems, volumes, unclaimed } = await (await fetch(`${address}api/status?arrival`)).json();
  expect(problems).toMatchObject([{ subject: 'home/recorder' }]);
  expect(volumes.find(({ claim }) => claim === 'photos/library')).toMatchObject({ snapshots: { count: 3 } });
  expect(unclaimed).toMatchObject([{ claim: 'notes/drafts', state: 'in the trash' }]);
  if (process.env.LOOPNAS_WRITE_SAMPLES) await photograph(address);
});

/** For the README. The admin tier installs Chromium. */
async function photograph(address) {
  const browser = await chromium.launch({ executablePath: '/usr/bin/chromium' });
  const page = await browser.newPage({ viewport: { width: 1200, height: 700 } });
  await page.goto(address);
  await page.getByRole('link', { name: 'photos/library' }).waitFor();
  await page.screenshot({ path: `${checkoutDir}/docs/images/page.png`, fullPage: true });
  await browser.close();
}
