import { expect, test } from 'vitest';
import { eventOf, get, gone, patch } from '../../support/api.ts';
import { trashOf } from '../../support/lives.ts';
import {
  caughtUp,
  makeForeignClass,
  moveApp,
  nothingLeftOfMoves,
  startApp,
  tryMove,
} from '../../support/moves.ts';
import { sh } from '../../support/nodes.ts';
import { snapshot, trySnapshot } from '../../support/snapshots.ts';
import { bound, makeClass, makeSecret, ownServer } from '../../support/storage.ts';
import { loopnas } from '../../support/workloads.ts';

test("a running database moves from a node's folder into an image, and on to another NAS, under its own name", async (context) => {
  const [local, first] = [await makeForeignClass(), await makeClass()];
  const second = await makeClass({ volumePlugin: 'csi' }, { server: await ownServer(context) });
  const app = await startApp(context, local);
  const { name, uid } = (await makeSecret({ any: 'owner' }, 'Opaque')).metadata;
  const ownerReferences = [{ apiVersion: 'v1', kind: 'Secret', name, uid }];
  const own = {
    labels: { name: app.name, tier: 'db' },
    annotations: { 'example.com/note': 'kept' },
    ownerReferences,
  };
  await patch(app.claim, { metadata: own });

  const image = await moveApp(app, first);
  expect(image.claim.metadata).toMatchObject(own);
  expect(image.pv.spec.persistentVolumeReclaimPolicy).toBe('Delete');
  expect(await get(local.pv)).toMatchObject({
    spec: { persistentVolumeReclaimPolicy: 'Retain' },
    status: { phase: 'Released' },
  });
  expect(await sh(app.node, 'cat "$1/tree/private/key"', local.path)).toBe('secret');

  await snapshot(image, 'before');
  const moving = tryMove(app, second, '--size', '512Mi');
  expect((await caughtUp(app)).message).toContain(`waiting for you to stop the pod ${app.name}-0`);
  await app.inData(
    'cd tree; mv private moved; mv moved private; mv empty was-empty; rm holes; mkdir holes; rmdir holes; truncate -s 9M holes; chmod 640 ./a*',
  );
  app.tree = await app.describe();
  await app.scale(0);
  expect(await moving).toMatchObject({ exitCode: 0, stdout: expect.stringContaining('it is in the trash') });
  await app.scale(1);
  await app.expectWhole();
  const moved = await bound(app.claim, second);
  await eventOf(moved.claim, /^Moved: /);
  expect([moved.claim.status.capacity, moved.pv.spec.capacity]).toEqual([
    { storage: '512Mi' },
    { storage: '512Mi' },
  ]);
  await gone(image.pv);
  expect(await trashOf(first)).toMatchObject([{ pvName: image.pv.metadata.name }]);
  const file = await loopnas([
    'files',
    'get',
    second.name,
    app.word,
    'tree/private/key',
    '--snapshot=before',
  ]);
  expect(file).toMatchObject({ stdout: 'secret' });
  expect((await trySnapshot('rollback', moved, 'before')).stderr).toContain('in use');
  await nothingLeftOfMoves();
});
