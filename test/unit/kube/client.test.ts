import { expect, test } from 'vitest';
import { log } from '../../../src/base/log.ts';
import { collections } from '../../../src/kube/collections.ts';
import { removeFinalizer } from '../../../src/kube/finalizers.ts';
import { Election } from '../../../src/kube/lease.ts';
import { fakeApiServer, reply, TOKEN } from './api-server.ts';

log.level = 'silent';

const named = { namespace: 'n', name: 'a' };

test('patches and deletions arrive whole, over one connection', async () => {
  const { client, requests } = await fakeApiServer((_, response) => reply(response, {}));
  const status = { allocatedResourceStatuses: null, conditions: [{ type: 'Resizing', $patch: 'delete' }] };
  await removeFinalizer(client, 'volume', { name: 'a', uid: 'u' }, 'f');
  await client.patchClaimStatus(named, { status });
  await client.patchSnapshotContentStatus('a', {
    status: { creationTime: 1767323045123 * 1e6, error: null },
  });
  await client.deleteVolume('a', { uid: 'u' });
  await client.deletePod(named, { preconditions: { uid: 'u' }, gracePeriodSeconds: 0 });
  expect(
    requests.map(({ method, path, headers, body }) => [`${method} ${path}`, headers['content-type'], body]),
  ).toEqual([
    [
      'PATCH /api/v1/persistentvolumes/a',
      'application/strategic-merge-patch+json',
      '{"metadata":{"uid":"u","$deleteFromPrimitiveList/finalizers":["f"]}}',
    ],
    [
      'PATCH /api/v1/namespaces/n/persistentvolumeclaims/a/status',
      'application/strategic-merge-patch+json',
      JSON.stringify({ status }),
    ],
    [
      'PATCH /apis/snapshot.storage.k8s.io/v1/volumesnapshotcontents/a/status',
      'application/merge-patch+json',
      '{"status":{"creationTime":1767323045123000000,"error":null}}',
    ],
    ['DELETE /api/v1/persistentvolumes/a', 'application/json', '{"preconditions":{"uid":"u"}}'],
    [
      'DELETE /api/v1/namespaces/n/pods/a',
      'application/json',
      '{"gracePeriodSeconds":0,"preconditions":{"uid":"u"}}',
    ],
  ]);
  expect(new Set(requests.map(({ port }) => port)).size).toBe(1);
  expect(requests[4].headers).toMatchObject({ authorization: `Bearer ${TOKEN}`, 'user-agent': 'loopnas' });
});

test('an empty name never reaches the whole collection', async () => {
  const { client, requests } = await fakeApiServer((_, response) => reply(response, {}));
  expect(await client.volume('')).toBeUndefined();
  await expect(client.deleteVolume('', {})).rejects.toThrow('names no object');
  expect(requests).toEqual([]);
});

test('a missing object is undefined, and an error is one line with no header and no data', async () => {
  const answers = [
    (response) => reply(response, {}, 404),
    (response) => response.writeHead(404).end('404 page not found'),
    (response) => reply(response, { message: 'secrets "a" is forbidden' }, 403),
    (response) => response.writeHead(200, { 'content-type': 'application/json' }).end('{"data":hunter2}'),
    (response) => response.writeHead(200, { 'content-type': 'application/json' }).write('{'),
  ];
  const { client } = await fakeApiServer((_, response) => answers.shift()(response));
  const request = 'GET /api/v1/namespaces/n/secrets/a';
  expect(await client.secret(named)).toBeUndefined();
  expect(await client.volumeSnapshot(named)).toBeUndefined();
  await expect(client.secret(named)).rejects.toMatchObject({
    status: 403,
    message: `the API server answered ${request} with 403: secrets "a" is forbidden`,
  });
  await expect(client.secret(named)).rejects.toThrow(/failed: the answer is not JSON$/);
  const read = ({ core }, options) => core.readNamespacedSecret(named, options);
  await expect((await client.connect()).call(read, { deadlineMs: 200 })).rejects.toThrow(
    `${request} failed: no answer in 0.2 s`,
  );
});

test('a malformed VolumeSnapshotContent is refused, and hides no other', async () => {
  const spec = { driver: 'loopnas', deletionPolicy: 'Delete', source: {}, volumeSnapshotRef: {} };
  const items = [{ spec: { ...spec, source: 1 } }, { spec }];
  const { client } = await fakeApiServer(({ query }, response) =>
    reply(response, query.limit ? { metadata: { resourceVersion: '1' }, items } : items[0]),
  );
  await expect(client.snapshotContent('a')).rejects.toThrow('"a" is malformed at "spec.source"');
  expect((await client.page(collections.contents)).items).toEqual([{ spec }]);
});

test("a Lease's times have six fractional digits, also when they are written back", async () => {
  const { client, requests } = await fakeApiServer(({ method, body }, response) =>
    method === 'GET'
      ? reply(response, {}, 404)
      : reply(response, { ...JSON.parse(body), metadata: { name: 'a', resourceVersion: '1' } }),
  );
  const stop = new AbortController();
  await new Election(client, { ...named, identity: 'me' }).run(() => stop.abort(), stop.signal);
  expect(requests.map(({ method }) => method)).toEqual(['GET', 'POST', 'PUT']);
  const time = expect.stringMatching(/:\d\d\.\d{6}Z$/);
  for (const { body } of requests.slice(1))
    expect(JSON.parse(body).spec).toMatchObject({ acquireTime: time, renewTime: time });
});
