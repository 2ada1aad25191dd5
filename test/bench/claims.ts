// Claims in bulk.
import PQueue from 'p-queue';
import { waitFor } from '../lab/index.ts';
import { get, list, remove } from '../support/api.ts';
import { makeClaim } from '../support/storage.ts';

const PATIENCE = { timeoutMs: 600_000, intervalMs: 100 };

export function makeClaims(storageClass, count, spec?) {
  return inParallel(Array(count).fill(storageClass), (each) => makeClaim(each, '1Gi', spec));
}

export async function bindClaims(storageClass, count, spec?) {
  const claims = await makeClaims(storageClass, count, spec);
  for (const claim of claims)
    await waitFor('a claim to bind', async () => (await get(claim)).status.phase === 'Bound', PATIENCE);
  return claims;
}

/** Removes a class's claims and PVs. With the policy Retain, that costs the controller nothing. */
export async function removeAll({ name }) {
  for (const kind of ['PersistentVolumeClaim', 'PersistentVolume']) {
    const left = async () => (await list(kind)).filter(({ spec }) => spec.storageClassName === name);
    await inParallel(await left(), (object) => remove(object));
    await waitFor(`each ${kind} to go`, async () => (await left()).length === 0, {
      ...PATIENCE,
      intervalMs: 1000,
    });
  }
}

function inParallel(items, work) {
  return new PQueue({ concurrency: 8 }).addAll(items.map((item) => () => work(item)));
}
