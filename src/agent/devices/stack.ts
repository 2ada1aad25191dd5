// The devices between a writer's loop device and its pods:
//
//   loop ── latch ── pod                            where writes of any size are safe
//
//   loop ─┬ latch, with a limit on requests ┬ router ── pod     elsewhere, so that reads have no limit
//         └ read latch ─────────────────────┘
//
// The attachment records each device's label before the device is made, and its name after.
import { open, type FileHandle } from 'node:fs/promises';
import { Problem } from '../../base/errors.ts';
import { warnOnce } from '../../base/log.ts';
import { probeCifsClient, wholeWriteBytes } from '../../linux/cifs-client.ts';
import { createDevice, isStackedOn, removeDevice } from '../../linux/device-mapper.ts';
import { addLatch, fitLatch, hasTripped, isQueueing } from '../../linux/latch.ts';
import { devicePath, widenReadAhead } from '../../linux/loop.ts';
import { mountAt, readMountTable, type MountEntry } from '../../linux/mount-table.ts';
import {
  limitRequests,
  requestLimitBytes,
  tuneForNetwork,
  withRequestLimit,
} from '../../linux/request-queue.ts';
import { fitRouter } from '../../linux/router.ts';
import { deviceOf, latchesOf, type Attachment, type LiveAttachment, type Mapping } from './attachments.ts';
import type { AgentNode } from '../node.ts';

let hasRouter = true;

/** Builds the stack, and opens its top. After a failure, `removeStack` clears what is left. */
export async function buildStack(
  node: AgentNode,
  bare: LiveAttachment,
): Promise<{ attachment: LiveAttachment; device: FileHandle }> {
  const { loop } = bare;
  let attachment = bare;
  const add = async (
    role: 'latch' | 'readLatch' | 'router',
    suffix: string,
    make: (label: string) => Promise<string>,
  ): Promise<Required<Mapping>> => {
    const label = `loopnas-${bare.holderId}${suffix}`;
    node.attachments.save({ ...attachment, [role]: { label } });
    const mapping = { label, name: await make(label) };
    attachment = node.attachments.save({ ...attachment, [role]: mapping });
    return mapping;
  };

  const latch = await add('latch', '', (label) => addLatch(label, loop));
  const limitBytes = await writeLimitOf(node, attachment);
  if (limitBytes) await limitRequests(latch, limitBytes);
  if (limitBytes && hasRouter) {
    const readLatch = await add('readLatch', '-reads', (label) => addLatch(label, loop));
    const router = await add('router', '-router', createDevice);
    if (!(await fitRouter(router.label, readLatch, latch))) {
      hasRouter = false;
      warnOnce('this kernel has no dm-delay module, so reads are as small as writes, and slower');
      for (const { label } of [router, readLatch]) await removeDevice(label);
      attachment = node.attachments.save({ ...attachment, readLatch: undefined, router: undefined });
    }
  }
  const device = await open(devicePath(deviceOf(attachment)), 'r');
  // Like a bare loop device, the stack of a filesystem then goes with its last mount.
  if (!attachment.block) await removeStack(attachment);
  return { attachment, device };
}

/** Each device goes once nothing has it open. */
export async function removeStack({ router, readLatch, latch }: Attachment): Promise<void> {
  for (const mapping of [router, readLatch, latch]) if (mapping) await removeDevice(mapping.label);
}

/** Makes the stack as large as its loop device now is. */
export async function resizeStack(node: AgentNode, attachment: LiveAttachment): Promise<void> {
  const { loop, latch, readLatch, router } = attachment;
  if (!latch?.name) return;
  const queues = await isQueueing(latch.label);
  for (const { label } of latchesOf(attachment)) {
    if (await hasTripped(label))
      throw new Problem('busy', 'the volume is recovering from an I/O error, and cannot grow now');
  }
  // A new table takes its limits from the loop device, which meanwhile refuses any larger read.
  const limitBytes = await writeLimitOf(node, attachment);
  if (limitBytes && readLatch?.name) await limitRequests({ name: readLatch.name }, limitBytes);
  await withRequestLimit(loop, limitBytes, () => fitLatch(latch.label, loop, queues));
  if (limitBytes) await limitRequests({ name: latch.name }, limitBytes);
  if (readLatch?.name && router) {
    await fitLatch(readLatch.label, loop, queues);
    if (!(await fitRouter(router.label, { name: readLatch.name }, { name: latch.name })))
      throw new Error(`the kernel refused a larger table for ${router.label}`);
  }
  // A new table brings back the default.
  await using device = await open(devicePath(deviceOf(attachment)), 'r');
  widenReadAhead(device);
}

/** Whether the latch takes larger writes than are safe: an older agent built it, or the server has come back with a smaller maximum. */
export async function isLimitTooHigh(
  node: AgentNode,
  attachment: Attachment,
  table: MountEntry[],
): Promise<boolean> {
  const name = attachment.latch?.name;
  return (
    name !== undefined &&
    requestLimitBytes({ name }) > ((await writeLimitOf(node, attachment, table)) ?? Infinity)
  );
}

/** Sets up the queues of a stack that is in use. Each change takes a moment, so a mount does not wait for this. */
export async function adjustStack(node: AgentNode, attachment: LiveAttachment): Promise<void> {
  const limitBytes = await writeLimitOf(node, attachment);
  for (const { label, name } of latchesOf(attachment)) {
    if (!isStackedOn(name, attachment.loop.name)) return;
    if (limitBytes && label === attachment.latch?.label) await limitRequests({ name }, limitBytes);
    await tuneForNetwork({ name });
  }
}

async function writeLimitOf(
  node: AgentNode,
  { shareKey }: Attachment,
  table?: MountEntry[],
): Promise<number | undefined> {
  const client = await probeCifsClient();
  if (!client.hidesFailedPart) return undefined;
  return wholeWriteBytes(
    client,
    mountAt(table ?? readMountTable(), node.hostMounts.pathOf(shareKey))?.options,
  );
}
