// What happens to claims and their volumes over the years.
import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { expect } from 'vitest';
import { kubectl, waitFor } from '../lab/index.ts';
import { create, get, gone, list, named, patch, remove, until } from './api.ts';
import { snapshot, snapshotOf } from './snapshots.ts';
import { bound, claimSpec, handOver, unique } from './storage.ts';
import { loopnas } from './workloads.ts';

export const withdraw = (object) => remove(object).then(() => gone(object));

export function claimWith(storageClass, metadata = {}, spec = {}) {
  return create({
    kind: 'PersistentVolumeClaim',
    apiVersion: 'v1',
    metadata: { name: unique('claim'), namespace: 'default', ...metadata },
    spec: { ...claimSpec(storageClass, '16Mi'), ...spec },
  });
}

export const volumeWith = async (storageClass, metadata?, spec?) =>
  bound(await claimWith(storageClass, metadata, spec), storageClass);

export const nameIn = ({ claim: { metadata } }) => ({ name: metadata.name, namespace: metadata.namespace });
export const fromSnapshot = (text) => ({ annotations: { 'loopnas/from-snapshot': text } });
export const makeNamespace = (name = unique('tenant')) =>
  create({ apiVersion: 'v1', ...named('Namespace', name) });

/** Changes a record on the server. */
export function editJson(file, change) {
  const json = JSON.parse(readFileSync(file, 'utf8'));
  change(json);
  writeFileSync(file, JSON.stringify(json).padEnd(2048));
}

/** Takes a volume's PV and claim away, and leaves its record as another cluster would have written it. */
export async function loseCluster({ claim, pv, dir }) {
  await patch(pv, { spec: { persistentVolumeReclaimPolicy: 'Retain' } });
  await until(
    pv,
    'to be unprotected',
    ({ metadata }) => !metadata.finalizers.includes('loopnas/delete-storage'),
  );
  await withdraw(claim);
  await withdraw(pv);
  editJson(
    `${dir}/volume.json`,
    (record) => (record.uids = { cluster: 'lost', namespace: 'lost', claim: 'lost' }),
  );
}

/** Gives a volume the snapshots that a schedule would have made on so many days. Returns their names. */
export async function giveHistory(volume, count) {
  const seed = await snapshot(volume);
  const names = Array.from({ length: count }, (_, day) => {
    const createdAt = new Date(Date.UTC(2020, 0, day + 1)).toISOString();
    const { name, dir } = snapshotOf(volume, `scheduled-${createdAt.slice(0, 10).replaceAll('-', '')}-0000`);
    cpSync(seed.dir, dir, { recursive: true });
    editJson(`${dir}/snapshot.json`, (record) =>
      Object.assign(record, { createdAt, origin: 'schedule', revision: name }),
    );
    handOver(dir);
    return name;
  });
  rmSync(seed.dir, { recursive: true });
  return names;
}

export async function succeeds(args) {
  const { exitCode, stdout, stderr } = await loopnas(args);
  expect(exitCode, stderr).toBe(0);
  return stdout;
}

/** Applies what a command prints, and gives the volume of its one claim. */
export async function applyOutputOf(args, storageClass) {
  const output = await succeeds([...args, '-o', 'json']);
  await kubectl(['apply', '-f', '-'], { input: output });
  const claim = JSON.parse(output).items.find(({ kind }) => kind === 'PersistentVolumeClaim');
  return bound(await get(claim), storageClass);
}

export const trashOf = async ({ source }) =>
  JSON.parse(await succeeds(['trash', 'ls', source, '-o', 'json']));

/** Waits for an event about a PV that may be gone, and returns its `reason: message`. */
export function eventAbout({ pv }, pattern) {
  return waitFor(`an event like ${pattern}`, async () =>
    (await list('Event', 'default', `fieldSelector=involvedObject.name=${pv.metadata.name}`))
      .map(({ reason, message }) => `${reason}: ${message}`)
      .find((text) => pattern.test(text)),
  );
}
