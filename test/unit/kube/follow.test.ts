import { expect, test } from 'vitest';
import { log } from '../../../src/base/log.ts';
import { collections } from '../../../src/kube/collections.ts';
import { follow } from '../../../src/kube/follow.ts';
import { fakeApiServer, reply } from './api-server.ts';

log.level = 'silent';

const object = (uid, resourceVersion) => ({ metadata: { uid, resourceVersion } });
const event = (type, body) => `${JSON.stringify({ type, object: body })}\n`;

test('a watch survives errors, an expired version and a silent stall, and misses nothing', async () => {
  const list = (resourceVersion, items, next?) => (response) =>
    reply(response, { metadata: { resourceVersion, continue: next }, items });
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
  const { client } = await fakeApiServer(({ query }, response) =>
    script[requests.push(query.watch ? `watch ${query.resourceVersion}` : 'list') - 1]?.[1](response),
  );

  const stop = new AbortController();
  const calls = [];
  const follower = {
    seen: ({ metadata }) => calls.push(`seen ${metadata.uid}`),
    listed: (uids) => calls.push(`listed ${[...uids]}`),
    gone: (uid) => (calls.push(`gone ${uid}`), stop.abort()),
  };
  await follow(client, collections.volumes, follower, stop.signal, { watchSeconds: 1, slackMs: 0 });
  expect(requests).toEqual(script.map(([request]) => request));
  expect(calls).toEqual(['seen a', 'seen b', 'listed a,b', 'seen c', 'seen c', 'listed c', 'gone c']);
});

test.for(['claims', 'contents'])('%s have one shape in a listing and in a watch', async (name) => {
  const time = '2026-01-02T03:04:05Z';
  const item = {
    metadata: { uid: 'a', creationTimestamp: time },
    spec: { driver: 'loopnas', deletionPolicy: 'Delete', source: {}, volumeSnapshotRef: {} },
    status: { creationTime: Date.parse(time) * 1e6 },
  };
  const { client, requests } = await fakeApiServer(({ query }, response) => {
    if (query.watch) response.write(event('MODIFIED', item));
    else if (query.continue) reply(response, { metadata: { resourceVersion: '1' }, items: [item] });
    else reply(response, { metadata: { resourceVersion: '1', continue: 'more' }, items: [] });
  });
  const stop = new AbortController();
  const seen = [];
  const follower = { seen: (one) => seen.push(one) === 2 && stop.abort(), listed() {}, gone() {} };
  await follow(client, { ...collections[name], fieldSelector: 'a=b' }, follower, stop.signal);
  expect(seen[0].metadata.creationTimestamp).toEqual(new Date(time));
  expect(seen[1]).toStrictEqual(seen[0]);
  expect(requests.map(({ path, query }) => [path, query.fieldSelector, query.limit])).toEqual(
    ['100', '100', undefined].map((limit) => [collections[name].path, 'a=b', limit]),
  );
});
