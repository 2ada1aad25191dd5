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

/** `make` gives the new device's name. */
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

/** Like a loop device, a filesystem's mapping then goes with its last user. A raw block volume's has none. */
export async function openMapping(stack: Building, { label, name }: Required<Mapping>): Promise<FileHandle> {
  const handle = await open(devicePath({ name }), 'r');
  stack.handles.push(handle);
  if (!stack.attachment.block) await removeDevice(label);
  return handle;
}

/** Each goes once nothing has it open. The loop device below tells when that is. */
export async function removeMappings(
  node: AgentNode,
  attachment: Attachment,
  ...mappings: (Mapping | undefined)[]
): Promise<boolean> {
  for (const mapping of mappings)
    if (mapping) await node.queueOf(attachment)(() => removeDevice(mapping.label));
  return true;
}

/** A new table brings back the default. */
export async function restoreReadAhead(attachment: LiveAttachment): Promise<void> {
  await using top = await unless(['ENOENT', 'ENXIO'], open(devicePath(deviceOf(attachment)), 'r'));
  const mapping = topMappingOf(attachment);
  // Its name is another device's if it has just been unmounted.
  if (top && (!mapping?.name || readAttribute(mapping.name, 'dm/name') === mapping.label))
    widenReadAhead(top);
}
