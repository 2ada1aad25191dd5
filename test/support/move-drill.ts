// Takes one move through all its steps, holds it in each, and kills one party there.
import { expect } from 'vitest';
import { boot, crash, waitFor } from '../lab/index.ts';
import { get, gone, list } from './api.ts';
import { succeeds, trashOf } from './lives.ts';
import {
  caughtUp,
  forbidClaimsOf,
  moveIs,
  nothingLeftOfMoves,
  recordOfMove,
  startApp,
  tryMove,
} from './moves.ts';
import { sh } from './nodes.ts';
import { bound, makeClass, namesIn, ownServer } from './storage.ts';
import { agentOn, killWorkload, loopnas, rolledOut, theController } from './workloads.ts';

const MOVER = '^node .*loopnas mover';

export async function setUpMove(context) {
  const [oldNas, newNas] = [await ownServer(context), await ownServer(context)];
  const [old, fresh] = [await makeClass({}, { server: oldNas }), await makeClass({}, { server: newNas })];
  const app = await startApp(context, old);
  const { node } = app;
  const original = await bound(app.claim, old);
  const signalMover = (name) => sh(node, 'pkill -"$1" -f "$2"', name, MOVER);
  /** Ends with the claim held and its pod gone, while the mover is frozen before its last pass. */
  const reachHold = async () => {
    await caughtUp(app);
    await signalMover('STOP');
    void tryMove(app, fresh, '--restart-pods');
    await gone(app.pod);
    expect((await recordOfMove(app)).phase).toBe('holding');
    expect((await get(app.claim)).metadata.deletionTimestamp).toBeDefined();
  };
  return { oldNas, newNas, old, fresh, app, original, signalMover, reachHold };
}

export async function drill(context, victim) {
  const { oldNas, newNas, old, fresh, app, original, signalMover, reachHold } = await setUpMove(context);
  const { node } = app;
  const thaw = () => signalMover('CONT').catch(() => undefined);
  const kill = {
    controller: async () => killWorkload(await theController()),
    mover: () => signalMover('KILL'),
    agent: async () => killWorkload(await agentOn(node)),
    node: () =>
      crash(node)
        .then(() => boot(node))
        .then(rolledOut),
    servers: () => Promise.all([oldNas, newNas].map((nas) => nas.stop().then(nas.start))),
  }[victim];
  const hasBegun = () => namesIn(fresh.dir).some((name) => name.endsWith('+mover'));

  void tryMove(app, fresh);
  await waitFor('the copy to begin', hasBegun, { intervalMs: 10 });
  await signalMover('STOP');
  expect((await recordOfMove(app)).message).not.toContain('caught up');
  await sh((await theController()).node, 'pkill -9 -f "^node .*loopnas move "');
  await kill().then(thaw);

  await reachHold();
  const allow = await forbidClaimsOf(fresh, old);
  await kill().then(thaw);
  // It now fails to make a claim: for the new volume, or if the mover is lost, for the old one.
  const { phase } = await moveIs(app, 'refused', ({ message }) => message.includes('exceeded quota'));
  expect(await get(app.claim)).toBeUndefined();
  if (victim !== 'mover') await kill();
  if (phase === 'switching') await oldNas.freeze();
  await allow();
  if (phase === 'switching') {
    await moveIs(app, 'tidying', (move) => move.phase === 'tidying');
    if (victim !== 'mover') await kill();
    await oldNas.thaw();
  }

  expect(await succeeds(['move', app.word, '--class', fresh.name, '--restart-pods'])).toMatch(
    /moved to|already/,
  );
  await app.expectWhole();
  const moved = await bound(app.claim, fresh);
  await nothingLeftOfMoves();
  expect(namesIn(fresh.dir)).toEqual([moved.pv.metadata.name]);
  expect(await trashOf(old)).toMatchObject([{ pvName: original.pv.metadata.name }]);
  const pvs = (await list('PersistentVolume')).filter(
    ({ spec }) => spec.claimRef?.name === app.claim.metadata.name,
  );
  expect(pvs).toMatchObject([
    { spec: { storageClassName: fresh.name, persistentVolumeReclaimPolicy: 'Delete' } },
  ]);
  expect((await loopnas(['move', app.word, '--cancel'])).stderr).toContain('is not being moved');
}
