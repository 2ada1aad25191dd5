// The layer that is there only while a mounted volume is copied or backed up, and in part while one grows:
//
//   latches ── origin ─┬ router ── pod
//   store ─────────────┴ snapshot
//
// Each copy and each backup has a snapshot and a store of its own. Those of a copy go with this process, and the
// router then passes all I/O on. A backup's mover holds its snapshot open, so that must be ended before the router
// stops saving chunks, or it would show later writes without an error.
import { randomBytes } from 'node:crypto';
import { appendFileSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { open, type FileHandle } from 'node:fs/promises';
import { join } from 'node:path';
import { unless } from '../../../base/errors.ts';
import { KeyedQueue } from '../../../base/keyed-queue.ts';
import { within } from '../../../base/time.ts';
import { createDevice, describeTarget, loadTable, removeDevice } from '../../../linux/device-mapper.ts';
import { openCrypt, readVolumeKey } from '../../../linux/dm-crypt.ts';
import { countSavedChunks, fitOrigin, fitSnapshot } from '../../../linux/dm-snapshot.ts';
import { attachLoop, devicePath, widenReadAhead } from '../../../linux/loop.ts';
import { fitRouter } from '../../../linux/router.ts';
import { Interrupted } from '../../../volume/format/work-folder.ts';
import type { AgentNode } from '../../node.ts';
import { isLive, latchesOf, type Attachment, type LiveAttachment } from '../attachments.ts';
import type { Layer } from './layer.ts';
import { restoreReadAhead } from './mapping.ts';
import { route } from './router.ts';

export interface OpenDevice {
  label: string;
  name: string;
  handle: FileHandle;
}

type Purpose = 'copy' | 'view';

const CANCEL_WAIT_MS = 5000;

interface SharedLayer {
  origin?: OpenDevice;
  users: Set<SnapshotDevices>;
}

/** The layers that this process is using, by their holder. */
const inUse = new Map<string, SharedLayer>();
const changes = new KeyedQueue();

export const snapshotLayer: Layer = {
  async remove(node, attachment) {
    await cancel(attachment, ['copy', 'view'], 'the volume was unmounted');
    if (inUse.has(attachment.holderId)) return false;
    await clearSnapshotLayer(node, attachment);
    return true;
  },
};

/** A backup can take hours and is repeated by itself, so it gives way. */
export function cancelViews(attachment: Attachment, reason: string): Promise<void> {
  return cancel(attachment, ['view'], reason);
}

async function cancel({ holderId }: Attachment, purposes: Purpose[], reason: string): Promise<void> {
  const users = [...(inUse.get(holderId)?.users ?? [])].filter(({ purpose }) => purposes.includes(purpose));
  if (users.length === 0) return;
  const ending = Promise.all(users.map((user) => user.cancel(reason)));
  await within(CANCEL_WAIT_MS, ending, () => new Error('late')).catch(() => undefined);
}

/** Whether the layer, or a part of it, is in place. Meanwhile nothing else may give the router a table. */
export function hasSnapshotLayer(node: AgentNode, attachment: Attachment): boolean {
  return existsSync(notePath(node, attachment));
}

/** Whether a killed agent left a part of the layer behind. */
export function hasStaleSnapshotLayer(node: AgentNode, attachment: Attachment): boolean {
  return !inUse.has(attachment.holderId) && hasSnapshotLayer(node, attachment);
}

/** Gives the router its usual table, and removes what else is left of the layer. */
export async function clearSnapshotLayer(node: AgentNode, attachment: Attachment): Promise<void> {
  if (!hasSnapshotLayer(node, attachment)) return;
  const { router } = attachment;
  const queue = node.queueOf(attachment);
  const snapshots = readFileSync(notePath(node, attachment), 'utf8').split('\n').filter(Boolean);
  for (const label of snapshots) await queue(() => endSnapshot(label, attachment));
  // The router goes when its filesystem is unmounted.
  if (router && isLive(attachment) && (await describeTarget(router.label, 'table'))) {
    await queue(async () => {
      await unless(['ENXIO'], route(router.label, attachment));
      await restoreReadAhead(attachment);
    });
  }
  for (const label of [...snapshots.flatMap((one) => [`${one}-crypt`, one]), labelOf(attachment, 'origin')])
    await queue(() => removeDevice(label));
  rmSync(notePath(node, attachment), { force: true });
}

/**
 * A growing ext4 zeroes its new inode tables. dm-delay passes on no request for that, so the zeros would be
 * written out: 16 MiB for each GiB. During `work` the router leads straight to the write latch instead. The
 * origin keeps the read latch meanwhile, and a kill is mended like one during a copy. Call it inside `node.volumes.run`.
 */
export async function withWriteZeroes(
  node: AgentNode,
  attachment: LiveAttachment,
  work: () => Promise<void>,
): Promise<void> {
  const [latch, readLatch] = latchesOf(attachment);
  const { router, crypt } = attachment;
  if (!router || !latch || !readLatch || crypt) return work();
  writeFileSync(notePath(node, attachment), '');
  try {
    const origin = labelOf(attachment, 'origin');
    await createDevice(origin);
    await route(origin, attachment);
    await node.queueOf(attachment)(() => fitRouter(router.label, undefined, latch));
    await work();
  } finally {
    await clearSnapshotLayer(node, attachment);
  }
}

/** One user's part of the layer. Make and start it inside `node.volumes.run`. */
export class SnapshotDevices implements AsyncDisposable {
  readonly purpose: Purpose;
  readonly #node: AgentNode;
  readonly #attachment: LiveAttachment;
  readonly #layer: SharedLayer;
  readonly #label: string;
  readonly #handles: FileHandle[] = [];
  readonly #cancel = new AbortController();
  readonly #ended: Promise<void>;
  #end = (): void => undefined;
  #isSaving = false;

  constructor(node: AgentNode, attachment: LiveAttachment, purpose: Purpose) {
    this.purpose = purpose;
    this.#node = node;
    this.#attachment = attachment;
    // A mover that is stuck keeps its device, and with it the label.
    this.#label = labelOf(
      attachment,
      purpose === 'copy' ? 'snapshot' : `snapshot-${randomBytes(4).toString('hex')}`,
    );
    this.#ended = new Promise((resolve) => (this.#end = resolve));
    this.#layer = inUse.get(attachment.holderId) ?? { users: new Set() };
    this.#layer.users.add(this);
    inUse.set(attachment.holderId, this.#layer);
  }

  /** Aborts when the volume needs its devices back. Its image stays locked until this is disposed of. */
  get signal(): AbortSignal {
    return this.#cancel.signal;
  }

  /** Resolves once this has been disposed of. */
  cancel(reason: string): Promise<void> {
    this.#cancel.abort(new Interrupted(reason));
    return this.#ended;
  }

  /** From now on the kernel saves each chunk in `store` before it is overwritten. */
  start(routerLabel: string, store: FileHandle): Promise<Record<'origin' | 'snapshot', OpenDevice>> {
    const [node, attachment] = [this.#node, this.#attachment];
    return changes.run(attachment.holderId, async () => {
      if (!this.#isAnySaving()) await clearSnapshotLayer(node, attachment);
      this.#isSaving = true;
      appendFileSync(notePath(node, attachment), `${this.#label}\n`);
      const loop = await attachLoop(store.fd, { readOnly: false, blockBytes: 512 });
      this.#handles.push(loop.handle);
      const origin = (this.#layer.origin ??= await addDevice(labelOf(attachment, 'origin'), (label) =>
        route(label, attachment),
      ));
      const queue = node.queueOf(attachment);
      const snapshot = await queue(() =>
        addDevice(this.#label, (label) => fitSnapshot(label, origin, loop.device)),
      );
      this.#handles.unshift(snapshot.handle);
      // Also if the router has that table already, since this waits for the writes that began before the snapshot.
      await queue(async () => {
        await fitOrigin(routerLabel, origin);
        await restoreReadAhead(attachment);
      });
      return { origin, snapshot };
    });
  }

  /** Ends the snapshot, and gives the count of its chunks from just before. Undefined if the kernel had given it up. */
  stop(): Promise<number | undefined> {
    const [node, attachment] = [this.#node, this.#attachment];
    return changes.run(attachment.holderId, async () => {
      if (!this.#isSaving) return undefined;
      const count = await countSavedChunks(this.#label);
      this.#isSaving = false;
      await (this.#isAnySaving()
        ? node.queueOf(attachment)(() => endSnapshot(this.#label, attachment))
        : clearSnapshotLayer(node, attachment));
      return count;
    });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const { holderId } = this.#attachment;
    const close = (handle: FileHandle): Promise<void> =>
      this.#node
        .queueOf(this.#attachment)(() => handle.close())
        .catch(() => undefined);
    try {
      await this.stop();
    } finally {
      await changes.run(holderId, async () => {
        for (const handle of this.#handles) await close(handle);
        const layer = this.#layer;
        if (layer.users.size === 1 && layer.origin) {
          await close(layer.origin.handle);
          layer.origin = undefined;
        }
        layer.users.delete(this);
        if (layer.users.size === 0) inUse.delete(holderId);
      });
      this.#end();
    }
  }

  #isAnySaving(): boolean {
    return [...this.#layer.users].some((user) => user.#isSaving);
  }
}

/** The plaintext of an encrypted volume's snapshot device. */
export async function openPlaintext(
  snapshot: OpenDevice,
  { crypt }: Attachment,
): Promise<Awaited<ReturnType<typeof openCrypt>> | undefined> {
  return crypt && openCrypt(snapshot, await readVolumeKey(crypt.label), `${snapshot.label}-crypt`);
}

/** The device goes once its handle, and whatever else has it open, is closed. */
async function addDevice(label: string, fit: (label: string) => Promise<void>): Promise<OpenDevice> {
  const name = await createDevice(label);
  await fit(label);
  const handle = await open(devicePath({ name }), 'r');
  widenReadAhead(handle);
  await removeDevice(label);
  return { label, name, handle };
}

/** Makes it fail all I/O, and let go of the origin and the store. That waits until the chunks on their way are saved. */
async function endSnapshot(label: string, { loop }: Attachment): Promise<void> {
  if (loop && (await describeTarget(label, 'table')))
    await unless(['ENXIO'], loadTable(label, { sizeOf: loop, target: 'error', parameters: '' }));
}

function labelOf({ holderId }: Attachment, role: string): string {
  return `loopnas-${holderId}-${role}`;
}

/** This file lists the snapshots. It is there from before the layer's first device until the router has its usual table again. */
function notePath(node: AgentNode, { holderId }: Attachment): string {
  return join(node.settings.runDir, `snapshot-${holderId}`);
}
