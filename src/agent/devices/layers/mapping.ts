// What the layers that are device-mapper devices have in common.
import { open, type FileHandle } from 'node:fs/promises';
import { unless } from '../../../base/errors.ts';
import { removeDevice } from '../../../linux/device-mapper.ts';
import { devicePath, readAttribute, widenReadAhead } from '../../../linux/loop.ts';
import type { AgentNode } from '../../node.ts';
import {
  deviceOf,
  topMappingOf,
  type Attachment,
  type LiveAttachment,
  type Mapping,
} from '../attachments.ts';
import { record, type Building } from './layer.ts';

const suffixes = { latch: '', readLatch: '-reads', router: '-router', crypt: '-crypt' };

/** Makes a device, and records its label before and its name after. `make` returns that name, such as dm-3. */
export async function addMapping(
  stack: Building,
  role: keyof typeof suffixes,
  make: (label: string) => Promise<string>,
): Promise<Required<Mapping>> {
  const label = `loopnas-${stack.attachment.holderId}${suffixes[role]}`;
  record(stack, { [role]: { label } });
  const { share } = stack.image.mounted;
  const name = await share.run(() => make(label));
  record(stack, { [role]: { label, name } });
  return { label, name };
}

/**
 * Opens the device, and has the kernel remove it once its last user closes it. A raw block volume's device
 * is left to stay, since nothing holds it open until a pod does.
 */
export async function openMapping(stack: Building, { label, name }: Required<Mapping>): Promise<FileHandle> {
  const handle = await open(devicePath({ name }), 'r');
  stack.handles.push(handle);
  if (!stack.attachment.block) await removeDevice(label);
  return handle;
}

/**
 * Has the kernel remove each device once nothing has it open. It does not wait: the loop layer waits for the
 * whole stack.
 */
export async function removeMappings(
  node: AgentNode,
  attachment: Attachment,
  ...mappings: (Mapping | undefined)[]
): Promise<boolean> {
  for (const mapping of mappings)
    if (mapping) await node.queueOf(attachment)(() => removeDevice(mapping.label));
  return true;
}

/** Widens the top device's read-ahead again, since loading a table resets it to the kernel's default. */
export async function restoreReadAhead(attachment: LiveAttachment): Promise<void> {
  await using top = await unless(['ENOENT', 'ENXIO'], open(devicePath(deviceOf(attachment)), 'r'));
  const mapping = topMappingOf(attachment);
  // If the volume has just been unmounted, the name may already belong to another device.
  if (top && (!mapping?.name || readAttribute(mapping.name, 'dm/name') === mapping.label))
    widenReadAhead(top);
}
