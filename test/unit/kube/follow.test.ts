import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { expect, test, vi } from 'vitest';
import { log } from '../../../src/base/log.ts';
import { KubeClient } from '../../../src/kube/client.ts';
import { follow } from '../../../src/kube/follow.ts';

log.level = 'silent';

const object = (uid, resourceVersion) => ({ metadata: { uid, resourceVersion } });
const event = (type, body) => `${JSON.stringify({ type, object: body })}\n`;

test('a watch survives errors, an expired version and a silent stall, and misses nothing', async ({
  onTestFinished,
}) => {
  const list = (resourceVersion, items, next?) => (response) =>
    response.end(JSON.stringify({ metadata: { resourceVersion, continue: next }, items }));
  const script = [
    ['list', (response) => response.writeHead(500).end()],
    ['list', list('1', [object('a')], 'more')],
    ['list', list('1', [object('b')])],
    ['watch 1', (response) => response.write(event('ADDED', object('c', '2')))], // and then nothing
    ['watch 2', (response) => response.destroy()],
    ['watch 2', (response) => response.end(event('BOOKMARK', object(undefined, '5')))],
    ['watch 5', (response) => response.end(event('ERROR', { code: 410 }))],
    ['list', list('9', [object('c')])],
    ['watch 9', (response) => response.write(event('DELETED', object('c', '10')))],
  ];
  const requests = [];
  const server = createServer((request, response) => {
    const query = new URL(request.url, 'http://test').searchParams;
    script[requests.push(query.has('watch') ? `watch ${query.get('resourceVersion')}` : 'list') - 1]?.[1](
      response,
    );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const folder = mkdtempSync(`${tmpdir()}/loopnas-follow-`);
  const cluster = { server: `http://127.0.0.1:${server.address().port}`, 'insecure-skip-tls-verify': true };
  const config = {
    clusters: [{ name: 'c', cluster }],
    users: [{ name: 'u', user: {} }],
    contexts: [{ name: 'x', context: { cluster: 'c', user: 'u' } }],
    'current-context': 'x',
  };
  writeFileSync(`${folder}/config`, JSON.stringify(config));
  vi.stubEnv('KUBECONFIG', `${folder}/config`);
  onTestFinished(() => {
    server.close().closeAllConnections();
    rmSync(folder, { recursive: true });
  });

  const stop = new AbortController();
  const calls = [];
  const follower = {
    seen: ({ metadata }) => calls.push(`seen ${metadata.uid}`),
    listed: (uids) => calls.push(`listed ${[...uids]}`),
    gone: (uid) => (calls.push(`gone ${uid}`), stop.abort()),
  };
  await follow(new KubeClient(), '/things', follower, stop.signal, { watchSeconds: 1, slackMs: 0 });
  expect(requests).toEqual(script.map(([request]) => request));
  expect(calls).toEqual(['seen a', 'seen b', 'listed a,b', 'seen c', 'seen c', 'listed c', 'gone c']);
});
