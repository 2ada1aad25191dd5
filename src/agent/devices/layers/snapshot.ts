// The layer that is there only while a mounted volume is copied, and in part while one grows:
//
//   latches ── origin ─┬ router ── pod
//   store ─────────────┴ snapshot
//
// The snapshot and its store go with this process. The router then passes all I/O on, and saves no chunks.
import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { open, type FileHandle } from 'node:fs/promises';
import { join } from 'node:path';
import { unless } from '../../../base/errors.ts';
import { within } from '../../../base/time.ts';
import { createDevice, describeTarget, removeDevice } from '../../../linux/device-mapper.ts';
import { openCrypt, readVolumeKey } from '../../../linux/dm-crypt.ts';
import { fitOrigin, fitSnapshot } from '../../../linux/dm-snapshot.ts';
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

const CANCEL_WAIT_MS = 5000;

/** The layers that this process is using, by their holder. */
const inUse = new Map<string, { cancel: AbortController; ended: Promise<void> }>();

export const snapshotLayer: Layer = {
  async remove(node, attachment) {
    const user = inUse.get(attachment.holderId);
    if (user) {
      user.cancel.abort(new Interrupted('the volume was unmounted'));
      await within(CANCEL_WAIT_MS, user.ended, () => new Error('late')).catch(() => undefined);
    }
    if (inUse.has(attachment.holderId)) return false;
    await clearSnapshotLayer(node, attachment);
    return true;
  },
};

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
  // The router goes when its filesystem is unmounted.
  if (router && isLive(attachment) && (await describeTarget(router.label, 'table'))) {
    await queue(async () => {
      await unless(['ENXIO'], route(router.label, attachment));
      await restoreReadAhead(attachment);
    });
  }
  for (const role of ['snapshot-crypt', 'snapshot', 'origin'])
    await queue(() => removeDevice(labelOf(attachment, role)));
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

/** The layer of one copy. Make and start it inside `node.volumes.run`. */
export class SnapshotDevices implements AsyncDisposable {
  /** Aborts when the volume has been unmounted. Its image stays locked until this is disposed of. */
  readonly signal: AbortSignal;
  readonly #node: AgentNode;
  readonly #attachment: LiveAttachment;
  readonly #handles: FileHandle[] = [];
  #end = (): void => undefined;

  constructor(node: AgentNode, attachment: LiveAttachment) {
    this.#node = node;
    this.#attachment = attachment;
    const cancel = new AbortController();
    this.signal = cancel.signal;
    inUse.set(attachment.holderId, { cancel, ended: new Promise((resolve) => (this.#end = resolve)) });
  }

  /** From now on the kernel saves each chunk in `store` before it is overwritten. */
  async start(routerLabel: string, store: FileHandle): Promise<Record<'origin' | 'snapshot', OpenDevice>> {
    const attachment = this.#attachment;
    writeFileSync(notePath(this.#node, attachment), '');
    const loop = await attachLoop(store.fd, { readOnly: false, blockBytes: 512 });
    this.#handles.push(loop.handle);
    const origin = await this.#add('origin', (label) => route(label, attachment));
    const snapshot = await this.#add('snapshot', (label) => fitSnapshot(label, origin, loop.device));
    await this.#node.queueOf(attachment)(async () => {
      await fitOrigin(routerLabel, origin);
      await restoreReadAhead(attachment);
    });
    return { origin, snapshot };
  }

  async #add(role: string, fit: (label: string) => Promise<void>): Promise<OpenDevice> {
    const label = labelOf(this.#attachment, role);
    const name = await createDevice(label);
    await fit(label);
    const handle = await open(devicePath({ name }), 'r');
    this.#handles.unshift(handle);
    widenReadAhead(handle);
    await removeDevice(label);
    return { label, name, handle };
  }

  /** Ends the saving of chunks, once all writes under way have theirs in the store. The snapshot's status can still be read. */
  stop(): Promise<void> {
    return clearSnapshotLayer(this.#node, this.#attachment);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    try {
      await this.stop();
    } finally {
      const queue = this.#node.queueOf(this.#attachment);
      for (const handle of this.#handles) await queue(() => handle.close()).catch(() => undefined);
      inUse.delete(this.#attachment.holderId);
      this.#end();
    }
  }
}

/** The plaintext of an encrypted volume's snapshot device. */
export async function openPlaintext(
  snapshot: OpenDevice,
  attachment: Attachment,
): Promise<Awaited<ReturnType<typeof openCrypt>> | undefined> {
  const { crypt } = attachment;
  return (
    crypt && openCrypt(snapshot, await readVolumeKey(crypt.label), labelOf(attachment, 'snapshot-crypt'))
  );
}

function labelOf({ holderId }: Attachment, role: string): string {
  return `loopnas-${holderId}-${role}`;
}

/** This file is there from before the layer's first device until the router has its usual table again. */
function notePath(node: AgentNode, { holderId }: Attachment): string {
  return join(node.settings.runDir, `snapshot-${holderId}`);
}
