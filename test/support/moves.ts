// An application whose claim is moved, and the command that does it.
import { expect } from 'vitest';
import { controllerNode, waitFor } from '../lab/index.ts';
import { create, get, gone, list, named, patch, remove } from './api.ts';
import { DESCRIBE_TREE, MAKE_TREE, noMoverLeft } from './backups.ts';
import { succeeds } from './lives.ts';
import { otherThan, sh } from './nodes.ts';
import { inPod, podSpec, running } from './pods.ts';
import { bound, claimSpec, unique } from './storage.ts';
import { loopnas } from './workloads.ts';

export const appNode = () => otherThan(controllerNode());

const SQLITE = `sqlite3 -cmd '.timeout 120000' /data/db`;
// It notes each row on its node, once that is committed. One file comes and goes beside the database.
const COMMIT = `cd /data; ${SQLITE} 'create table if not exists t(id)'
  while :; do
    id=$(cat /proc/sys/kernel/random/uuid); ${SQLITE} "insert into t values ('$id')"; echo $id >> /acks/ids
    rm -f note-*; echo $id > note-$id; sleep 1
  done`;

/** Names that a list of files could get wrong. */
const ODD_NAMES = String.raw`cd tree; for name in '#a' ';b' 'c\#012' "$(printf 'd\ne')" "$(printf 'f\377')"; do echo odd > "$name"; done`;

/** A PV that is a folder of the application's node, as local-path makes them. `type` may also be `local`. */
export async function makeForeignClass(type = 'hostPath', storage = '1Gi') {
  const name = unique('local');
  const path = `/var/tmp/${name}`;
  await sh(appNode(), 'mkdir -m 777 "$1"', path);
  const matchExpressions = [{ key: 'kubernetes.io/hostname', operator: 'In', values: [appNode()] }];
  const pv = await create({
    kind: 'PersistentVolume',
    apiVersion: 'v1',
    metadata: { name },
    spec: {
      ...{ storageClassName: name, capacity: { storage }, accessModes: ['ReadWriteOnce'], [type]: { path } },
      persistentVolumeReclaimPolicy: 'Delete',
      nodeAffinity: { required: { nodeSelectorTerms: [{ matchExpressions }] } },
    },
  });
  return { name, path, pv };
}

/** A StatefulSet that writes to SQLite all the time. With `hasTree`, its volume has one of each kind of file too. */
export async function startApp(
  { onTestFinished },
  storageClass,
  { size = '1Gi', hasTree = true, node = appNode(), name = unique('app') } = {},
) {
  const acks = `/var/tmp/${name}`;
  const spec = podSpec(
    undefined,
    { acks: { hostPath: { path: acks, type: 'DirectoryOrCreate' } } },
    {
      script: `: ${name}; ${COMMIT}`,
      nodeSelector: { 'kubernetes.io/hostname': node },
    },
  );
  spec.containers[0].volumeMounts.push({ name: 'data', mountPath: '/data' });
  const set = await create({
    kind: 'StatefulSet',
    apiVersion: 'apps/v1',
    metadata: { name },
    spec: {
      serviceName: name,
      selector: { matchLabels: { name } },
      template: { metadata: { labels: { name } }, spec },
      volumeClaimTemplates: [{ metadata: { name: 'data' }, spec: claimSpec(storageClass, size) }],
    },
  });
  const [pod, claim] = [
    named('Pod', `${name}-0`, 'default'),
    named('PersistentVolumeClaim', `data-${name}-0`, 'default'),
  ];
  onTestFinished(() => remove(set).then(() => gone(pod)));
  const inData = (script) => sh(node, `cd /proc/$(pgrep -of "^sh -ec .*: $1;")/root/data; ${script}`, name);
  const commits = async () => Number(await sh(node, 'cat "$1/ids" 2>/dev/null | wc -l', acks));
  const advance = async () => {
    await running(pod);
    const before = await commits();
    await waitFor('more commits', async () => (await commits()) > before + 1);
  };
  await advance();
  const describe = () => inData(hasTree ? DESCRIBE_TREE : 'find tree -type f -exec md5sum {} + | sort');
  await inData(
    hasTree ? `${MAKE_TREE}; ${ODD_NAMES}` : 'mkdir -p tree/a; head -c 1M /dev/urandom > tree/a/b; sync',
  );
  const app = {
    ...{ name, node, set, pod, claim, inData, advance, describe },
    word: `default/${claim.metadata.name}`,
    acks: `${acks}/ids`,
    tree: await describe(),
    scale: (replicas) => patch(set, { spec: { replicas } }),
    /** It runs, and has its tree and each row that it has ever committed. */
    async expectWhole() {
      await advance();
      const ids = (await sh(node, 'cat "$1/ids"', acks)).match(/^[\da-f-]{36}$/gm);
      const [verdict, ...rows] = (
        await inPod(pod, `${SQLITE} 'pragma integrity_check; select id from t'`)
      ).split('\n');
      expect(verdict).toBe('ok');
      expect(ids.filter((id) => !rows.includes(id))).toEqual([]);
      expect(await describe()).toBe(app.tree);
      expect(Number(await inData('ls | grep -c ^note- || true'))).toBeLessThan(2);
    },
  };
  return app;
}

export const tryMove = ({ word }, storageClass, ...flags) =>
  loopnas(['move', word, '--class', storageClass.name, ...flags]);

/** Moves it while it runs, and gives the new volume. */
export async function moveApp(app, storageClass, ...flags) {
  const output = await succeeds(['move', app.word, '--class', storageClass.name, '--restart-pods', ...flags]);
  await app.expectWhole();
  const volume = await bound(app.claim, storageClass);
  expect([volume.claim, volume.pv].map(({ spec }) => spec.storageClassName)).toEqual([
    storageClass.name,
    storageClass.name,
  ]);
  return { ...volume, output };
}

export async function recordOfMove({ word }) {
  const moves = await list('Secret', 'loopnas', 'fieldSelector=type=loopnas.mover/move');
  const secret = moves.find(({ metadata }) => metadata.annotations['loopnas.mover/claim'] === word);
  return secret && JSON.parse(Buffer.from(secret.data['move.json'], 'base64').toString());
}

export const moveIs = (app, what, condition, options = {}) =>
  waitFor(
    `the move to be ${what}`,
    async () => {
      const move = await recordOfMove(app);
      if (move && condition(move)) return move;
      throw new Error(`${move?.phase}: ${move?.message}`);
    },
    { intervalMs: 250, ...options },
  );

export const caughtUp = (app) =>
  moveIs(app, 'caught up', ({ phase, message }) => phase === 'copying' && message.includes('has caught up'));

export async function nothingLeftOfMoves() {
  await noMoverLeft('node1', 'node2');
  await waitFor(
    'the readers to go',
    async () =>
      (await list('Pod', 'default', 'labelSelector=app.kubernetes.io/component=reader')).length === 0,
  );
}

/** Lets no claim of a class be made, until the function that it gives is called. */
export async function forbidClaimsOf(...classes) {
  const hard = Object.fromEntries(
    classes.map(({ name }) => [`${name}.storageclass.storage.k8s.io/persistentvolumeclaims`, '0']),
  );
  const quota = await create({
    kind: 'ResourceQuota',
    apiVersion: 'v1',
    metadata: { name: unique('quota') },
    spec: { hard },
  });
  await waitFor('the quota to hold', async () => (await get(quota)).status.used);
  return () => remove(quota);
}
