// `kubectl loopnas` and the page, in Chromium, against the real controller. Each test leaves all well for the next.
import { writeFileSync } from 'node:fs';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { runPath } from '../lab/host/paths.ts';
import { down, inLab, nodeAddresses } from '../lab/index.ts';
import { create, eventOf, list, patch, until } from '../support/api.ts';
import { makeDue, makeRepository } from '../support/backups.ts';
import { startLab } from '../support/lab.ts';
import { makeNamespace, volumeWith, withdraw } from '../support/lives.ts';
import { startBrowser, usePlugin } from '../support/plugin.ts';
import { deletePods, inPod, runPod } from '../support/pods.ts';
import { claimOf, metricOf, snapshotsOf } from '../support/snapshots.ts';
import {
  claimSpec,
  bound,
  deleteVolume,
  login,
  makeClaim,
  makeClass,
  makeVolume,
  ownServer,
} from '../support/storage.ts';
import { agentOn, metricsOf, stopController } from '../support/workloads.ts';

const MARKUP = '<img src=x onerror="document.title=1"><b>bold</b>';
let plugin, ui, browser, page, photos, pod;
const oddities = [];

beforeAll(async () => {
  if ((await list('StorageClass')).length !== 1) await down().then(startLab);
  [plugin, browser] = await Promise.all([usePlugin(), startBrowser()]);
  ui = await plugin.ui();
  page = await browser.newPage({ permissions: ['clipboard-read', 'clipboard-write'] });
  page.setDefaultTimeout(180_000);
  page.on('pageerror', (error) => oddities.push(error.message));
  page.on('console', (line) => /Content.Security.Policy/.test(line.text()) && oddities.push(line.text()));
  page.on('request', (request) => request.url().startsWith(ui.address) || oddities.push(request.url()));
});
afterEach(() => expect(oddities.splice(0)).toEqual([]));
afterAll(() => Promise.all([browser?.close(), ui?.stop()]));

const open = (view) => page.goto(`${ui.address}#/${view}`);
const shows = (text, within = page) => within.getByText(text).first().waitFor();
const region = (name) => page.getByRole('region', { name, exact: true });
const succeeds = async (...words) => (await plugin(words, { reject: true })).stdout;

/** Leaves pictures among the lab's logs, and fails if the page is wider than a phone. */
async function photograph(name) {
  for (const [width, colorScheme] of [
    [390, 'dark'],
    [1200, 'light'],
  ]) {
    await page.setViewportSize({ width, height: 700 });
    await page.emulateMedia({ colorScheme });
    await page.screenshot({ path: runPath(`logs/page-${name}-${width}.png`), fullPage: true });
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(width);
  }
}

test('an empty cluster says so', async () => {
  await open('');
  await shows('There is no volume yet');
  await shows('All is well.');
  await photograph('empty');
  expect(await plugin(['status'])).toMatchObject({
    exitCode: 0,
    stderr: '',
    stdout: expect.stringMatching(/^All is well.*\/\/192\S+ +up .*node1 +ready.*node2 +ready/s),
  });
});

test('a healthy cluster shows by itself, and can be searched, sorted and walked by keyboard', async (context) => {
  const storageClass = await makeClass({ volumePlugin: 'csi', keepDeleted: undefined });
  const make = async (name, size) => bound(await makeClaim(storageClass, size, {}, name), storageClass);
  let wiki, drafts;
  [photos, wiki, drafts] = await Promise.all([
    make('photos', '1Gi'),
    make('wiki', '2Gi'),
    make('drafts', '64Mi'),
  ]);
  pod = await runPod(
    'node1',
    { photos },
    { script: 'dd if=/dev/urandom of=/photos/album bs=1M count=96; sync' },
  );
  await Promise.all([succeeds('snapshot', 'create', 'photos', 'first'), deleteVolume(drafts)]);
  expect(snapshotsOf(photos)).toEqual(['first']);

  // The page has stayed open.
  await page
    .getByRole('row', {
      name: new RegExp(`default/photos healthy 1 GiB \\d\\d?% 0% ${pod.metadata.name} node1 \\d+[sm] ago`),
    })
    .waitFor();
  await page.getByRole('row', { name: /default\/drafts in the trash .* kubectl loopnas undelete/ }).waitFor();
  await shows('All is well.');
  await photograph('healthy');
  const status = await plugin.status();
  expect(status.volumes).toMatchObject([
    { claim: 'default/photos', pods: [pod.metadata.name], nodes: ['node1'], snapshots: { count: 1 } },
    { claim: 'default/wiki', health: 'idle', pods: [], fill: null },
  ]);
  // The class's source is a folder in that of the lab's own class.
  expect(status.unclaimed).toMatchObject([{ claim: 'default/drafts' }]);
  const { contents } = status.shares.find(({ source }) => source === storageClass.source);
  expect([contents.volumeBytes > 96 << 20, contents.snapshotBytes > 0, contents.trashBytes > 0]).toEqual([
    true,
    true,
    true,
  ]);
  expect(JSON.stringify(status)).not.toContain(`"${login.password}"`);

  await open('shares');
  await page.getByRole('img', { name: /^volumes 9\d.* MiB, snapshots .*, other/ }).waitFor();
  await photograph('shares');

  await open('volumes');
  const links = page.getByRole('table').getByRole('link');
  await page.getByRole('button', { name: 'Size' }).focus();
  for (const order of ['ascending', 'descending']) {
    await page.keyboard.press('Enter');
    await page.locator(`[aria-sort=${order}]`, { hasText: 'Size' }).waitFor();
  }
  expect(await links.allTextContents()).toEqual([claimOf(wiki), claimOf(photos)]);
  await page.getByRole('searchbox').pressSequentially('NODE1');
  await page.reload();
  await shows(/^1 volume$/);
  expect(page.url()).toMatch(/#\/volumes\?sort=-size&find=NODE1$/);
  await photograph('volumes');
  await page.getByRole('button', { name: 'Backup' }).focus();
  await page.keyboard.press('Tab');
  await page.keyboard.press('Enter');
  await shows('snapshot first', region('Snapshots and backups'));
  await region('Recent I/O').locator('canvas').waitFor();
  await shows('ProvisioningSucceeded', region('Events'));
  context.onTestFinished(() => succeeds('trash', 'rm', 'drafts'));
});

test('markup in an event stays text', async () => {
  const { metadata } = photos.claim;
  const involvedObject = {
    kind: 'PersistentVolumeClaim',
    namespace: 'default',
    name: metadata.name,
    uid: metadata.uid,
  };
  await create({
    kind: 'Event',
    metadata: { name: 'markup', namespace: 'default' },
    involvedObject,
    type: 'Warning',
    reason: 'Odd',
    message: MARKUP,
  });
  await open('volumes/default/photos');
  await shows(MARKUP, region('Events'));
  expect([await page.locator('main img, main b').count(), await page.title()]).toEqual([
    0,
    'default/photos · loopnas',
  ]);
  await photograph('volume');
});

test('nobody else reaches the page, and it only reads', async () => {
  const codeOf = async (url, ...flags) =>
    (await inLab(['curl', '-so', '/dev/null', '-w', '%{http_code}', ...flags, url], { reject: false }))
      .stdout;
  const api = `${ui.address}api/status`;
  expect([
    await codeOf(api),
    await codeOf(api, '-H', 'Host: rebound.example'),
    await codeOf(api, '-H', 'Sec-Fetch-Site: cross-site'),
    await codeOf(api, '-X', 'POST'),
    await codeOf(`${ui.address}../main.mjs`, '--path-as-is'),
    await codeOf(`http://${nodeAddresses('node2').address}:9761/healthz`),
    await codeOf(`http://${nodeAddresses('node2').address}:9761/api/status`),
  ]).toEqual(['200', '403', '403', '403', '404', '200', '404']);
});

test('a full volume is a problem that its command mends, and one with autoGrow grows up to its limit', async () => {
  const storageClass = await makeClass({ volumePlugin: 'csi', autoGrow: '40Mi' });
  const off = { annotations: { 'loopnas/auto-grow': 'off' } };
  const [grows, full] = await Promise.all(
    [{}, off].map((metadata) => volumeWith(storageClass, metadata, claimSpec(storageClass, '32Mi'))),
  );
  const script = 'cat /dev/zero > /grows/all || true; cd /full; seq 20000 | xargs touch 2>/dev/null || true';
  const filler = await runPod('node1', { grows, full }, { script });
  await open('');
  const problem = page
    .getByRole('listitem')
    .filter({ hasText: `${claimOf(full)}: 100% of its inodes are used` });
  await problem.waitFor();
  await photograph('full');
  await eventOf(full.claim, /^VolumeNearlyFull: 90% or more of the volume's inodes/);
  await eventOf(grows.claim, /^VolumeNearlyFull: 90% or more of the volume's bytes/);
  await eventOf(grows.claim, /^AutoGrow: raised the claim's request to 40Mi/);
  expect(metricOf(await metricsOf(await agentOn('node1')), 'volume_inodes_used_ratio', full)).toBe(1);
  expect(await plugin(['status'])).toMatchObject({
    exitCode: 1,
    stderr: '',
    stdout: expect.stringMatching(/^\d problems? needs? you.*its inodes/s),
  });

  await problem.getByRole('button', { name: 'Copy' }).click();
  await shows('Copied');
  await inLab(['sh', '-ec', await page.evaluate('navigator.clipboard.readText()')]);
  await until(full.claim, 'to ask for more', ({ spec }) => spec.resources.requests.storage === '48Mi');
  await until(grows.claim, 'to grow', ({ status }) => status.capacity.storage === '40Mi');
  await inPod(filler, 'dd if=/dev/zero of=/grows/more bs=1M count=4 conv=fsync');

  await patch(full.claim, { metadata: { annotations: { 'loopnas/auto-grow': '50' } } });
  await eventOf(full.claim, /^AutoGrowFailed: annotation loopnas\/auto-grow "50" .*Did you mean 50Gi/);
  await shows('autoGrow keeps failing');
  await deletePods(filler);
  await Promise.all([grows, full].map(deleteVolume));
  await shows('All is well.');
});

test('a running backup shows, and then is on the timeline', async (context) => {
  const repository = await makeRepository(context, 'rest');
  const storageClass = await makeClass(repository.parameters);
  const { name: namespace } = (await makeNamespace()).metadata;
  const volume = await volumeWith(storageClass, { namespace, name: 'ledger' });
  await open(`volumes/${claimOf(volume)}`);
  await makeDue(volume);
  await region('Under way')
    .getByRole('row', { name: /ledger backup \w+/ })
    .waitFor();
  await photograph('backup');
  await region('Snapshots and backups')
    .getByRole('row', { name: /^backup [\da-f]{8} .* schedule/ })
    .waitFor();

  // The class is left out: for a bound claim, and for one that has gone.
  const listed = async () =>
    JSON.parse(await succeeds('backup', 'ls', 'ledger', '-n', namespace, '-o', 'json'));
  expect(await listed()).toMatchObject([{ claim: claimOf(volume) }]);
  await deleteVolume(volume);
  expect(await listed()).toHaveLength(1);
  await withdraw(storageClass.object);
});

test('a dead share is one problem, and the rest still shows', async (context) => {
  const server = await ownServer(context);
  const storageClass = await makeClass({}, { server });
  const volume = await makeVolume(storageClass, '16Mi');
  await plugin.status();
  await server.stop();
  const { problems, volumes } = await plugin.status();
  expect(problems).toEqual([
    {
      subject: storageClass.source,
      message: expect.stringContaining('takes no connection'),
      command: `kubectl loopnas doctor ${storageClass.name}`,
    },
  ]);
  expect(Object.fromEntries(volumes.map(({ claim, health }) => [claim, health]))).toMatchObject({
    [claimOf(volume)]: 'waiting',
    'default/photos': 'healthy',
  });
  await open('');
  await shows('dead', page.getByRole('article', { name: storageClass.source }));
  await photograph('dead');
  await server.start();
  await shows('All is well.');
  await deleteVolume(volume);
  await withdraw(storageClass.object);
});

test('the plugin takes the flags of kubectl, finds an agent, and keeps a password out of arguments', async () => {
  const file = runPath('credentials');
  writeFileSync(file, `username=${login.username}\npassword=${login.password}\n`);
  const [context, stat, noNode, ls, typo] = await Promise.all([
    plugin(['status', '--context', 'elsewhere']),
    plugin(['stat', '--on', 'node1']),
    plugin(['stat']),
    plugin(['ls', photos.options.source, `--credentials=${file}`]),
    plugin(['snapshot', 'create', 'photo', 'second']),
  ]);
  expect(context).toMatchObject({ exitCode: 1, stderr: expect.stringContaining('elsewhere') });
  expect([stat.stdout, ls.stdout]).toEqual(Array(2).fill(expect.stringContaining('default/photos')));
  expect(noNode.stderr).toMatch(/give --on .*node\d, node\d/);
  expect(typo).toMatchObject({
    exitCode: 1,
    stderr: expect.stringMatching(/no claim is or was called "default\/photo"/),
  });
});

test('the page says when the controller has gone, and goes on when it is back', async () => {
  await open('');
  await shows('All is well.');
  const resume = await stopController();
  await shows('No answer from the controller', page.getByRole('alert'));
  await shows('default/photos');
  await photograph('away');
  await resume();
  await page.getByRole('alert').waitFor({ state: 'detached' });
  await page.getByRole('row', { name: /default\/photos healthy/ }).waitFor();
});
