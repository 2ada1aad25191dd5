// A claim gets the data that it names, or waits and says why.
import { expect, test } from 'vitest';
import { waitFor } from '../../lab/index.ts';
import { eventOf, get, patch, remove } from '../../support/api.ts';
import {
  applyOutputOf,
  claimWith,
  editJson,
  fromSnapshot,
  loseCluster,
  makeNamespace,
  nameIn,
  succeeds,
  volumeWith,
} from '../../support/lives.ts';
import { inVolume } from '../../support/nodes.ts';
import { claimOf, nameOf, snapshot } from '../../support/snapshots.ts';
import {
  bound,
  deleteVolume,
  makeClass,
  makeEncryptedClass,
  namesIn,
  recordOf,
} from '../../support/storage.ts';

test.concurrent(
  "a claim's name means its present volume, and an earlier one is named by its PV",
  async () => {
    const storageClass = await makeClass();
    const first = await volumeWith(storageClass);
    await inVolume('node1', first, 'echo first > file');
    const text = nameOf(first, await snapshot(first, 's'));
    await deleteVolume(first);
    await volumeWith(storageClass, nameIn(first));

    const byPv = `${first.pv.metadata.name}/s`;
    const claim = await claimWith(storageClass, fromSnapshot(text));
    const outcome = await eventOf(claim, /^Provisioning(Failed|Succeeded)/);
    expect(outcome).toContain(`An earlier volume of that claim has one: if you mean that, write ${byPv}`);
    const listed = (name) =>
      succeeds(['snapshot', 'ls', storageClass.name, name, '-o', 'json']).then(JSON.parse);
    expect([await listed(claimOf(first)), await listed(first.pv.metadata.name)]).toMatchObject([
      [],
      [{ name: 's' }],
    ]);

    await patch(claim, { metadata: fromSnapshot(byPv) });
    expect(await inVolume('node1', await bound(claim, storageClass), 'cat file')).toBe('first');
    await eventOf(
      claim,
      new RegExp(`ProvisioningSucceeded: .* from the snapshot s of the volume ${first.pv.metadata.name}`),
    );
  },
);

test.concurrent.for([
  [
    'its own, though a slow clock dated it before the namespace',
    { createdAt: '2020-01-01T00:00:00.000Z' },
    /^ProvisioningSucceeded/,
  ],
  [
    "not its namesake's in another cluster",
    { uids: { cluster: 'a', namespace: 'b', claim: 'c' } },
    /^ProvisioningFailed: .* of another cluster/,
  ],
])("of a deleted claim's snapshots, a namespace gets %s", async ([, change, outcome]) => {
  const storageClass = await makeClass();
  const namespace = await makeNamespace();
  const volume = await volumeWith(storageClass, { namespace: namespace.metadata.name });
  const copy = await snapshot(volume);
  await deleteVolume(volume);
  editJson(`${copy.dir}/snapshot.json`, (record) => Object.assign(record.volume, change));

  const claim = await claimWith(storageClass, {
    namespace: namespace.metadata.name,
    ...fromSnapshot(nameOf(volume, copy)),
  });
  expect(await eventOf(claim, /^Provisioning(Failed|Succeeded)/)).toMatch(outcome);
  await remove(namespace);
});

test.concurrent('a mistyped annotation keeps a claim waiting, and nothing is made', async () => {
  const storageClass = await makeClass();
  const claim = await claimWith(storageClass, { annotations: { 'loopnas/fromSnapshot': 'db/s' } });
  expect(await eventOf(claim, /^Provisioning(Failed|Succeeded)/)).toContain(
    'Did you mean "loopnas/from-snapshot"?',
  );
  expect(namesIn(storageClass.dir)).toEqual([]);
  await patch(claim, { metadata: { annotations: { 'loopnas/fromSnapshot': null } } });
  await bound(claim, storageClass);
});

test.concurrent("a backup tool's copy of a restored claim starts empty, in any namespace", async () => {
  const storageClass = await makeClass();
  const original = await volumeWith(storageClass);
  const restored = await volumeWith(storageClass, fromSnapshot(nameOf(original, await snapshot(original))));
  const annotations = await waitFor('the controller to be done with the claim', async () => {
    const { metadata } = await get(restored.claim);
    const own = Object.entries(metadata.annotations).filter(([key]) => key.startsWith('loopnas/'));
    return own.length > 1 && Object.fromEntries(own);
  });

  const velero = await makeNamespace();
  for (const namespace of ['default', velero.metadata.name]) {
    const copy = await volumeWith(storageClass, { namespace, annotations });
    expect(recordOf(copy).clonedFrom).toBeUndefined();
    await eventOf(copy.claim, /^SnapshotNotUsed/);
  }
  await remove(velero);
});

test.concurrent(
  '`restore --secret` leaves an encrypted volume the Secret that has its passphrase',
  async () => {
    const storageClass = await makeEncryptedClass();
    const lost = await volumeWith(storageClass);
    await loseCluster(lost);
    const { pv } = await applyOutputOf(['restore', storageClass.source, '--secret', 'loopnas'], storageClass);
    const { name, namespace } = storageClass.secret.metadata;
    expect(pv.metadata.annotations['loopnas/node-secret']).toBe(`${namespace}/${name}`);
  },
);
