import { join } from 'node:path';
import * as z from 'zod';
import { RecordFolder } from '../../base/record-folder.ts';
import { isStackedOn } from '../../linux/device-mapper.ts';
import { devicePath, isAttached, readAttribute, type Device } from '../../linux/loop.ts';
import type { MountEntry } from '../../linux/mount-table.ts';
import { pathIdentity, type Source } from '../../share/source.ts';

/** A device-mapper device. `name` is set once it is there. */
const mappingSchema = z.object({ label: z.string(), name: z.string().optional() });
export type Mapping = z.infer<typeof mappingSchema>;

// The next release reads what this one wrote: add only optional fields.
const attachmentSchema = z.object({
  id: z.string(),
  /** The share mount whose credentials opened the image. */
  shareKey: z.string(),
  source: z.string(),
  subDir: z.string(),
  /** `namespace/claim`, or the PV's name. */
  name: z.string(),
  /** The PV that the volume's record names. A bare image has none. */
  pvName: z.string().optional(),
  holderId: z.string(),
  mode: z.enum(['read', 'write']),
  block: z.boolean(),
  bare: z.boolean(),
  allocation: z.enum(['sparse', 'full']),
  /** Set once the image is locked and on a loop device. */
  loop: z.object({ name: z.string(), sequence: z.string(), imagePath: z.string() }).optional(),
  /** Each is set as the stack is built. A reader gets a latch, a writer a router too, and on some kernels all three. */
  latch: mappingSchema.optional(),
  readLatch: mappingSchema.optional(),
  router: mappingSchema.optional(),
  /** Of an encrypted volume. */
  crypt: mappingSchema.optional(),
  /** The share mount's connection to its server. Set only if the reset filter is to cover it. */
  connection: z.object({ clientGuid: z.string().regex(/^[\da-f]{32}$/), port: z.number() }).optional(),
  /** Its devices fail all I/O, and have let go of the loop device: see disconnect.ts. */
  isDisconnected: z.boolean().optional(),
  attachedAtMs: z.number(),
  trimmedAtMs: z.number().optional(),
});

/**
 * One image's use on this node, with what the kernel cannot tell of its devices: whose image it is, and which
 * marker goes with it.
 */
export type Attachment = z.infer<typeof attachmentSchema>;
export type LiveAttachment = Attachment & { loop: NonNullable<Attachment['loop']> };

export function attachmentId(source: Source, subDir: string): string {
  return pathIdentity(source, subDir);
}

/** Whether the attachment's loop device is still there, and has not been reused for another image. */
export function isLive(attachment: Attachment): attachment is LiveAttachment {
  return attachment.loop !== undefined && isAttached(attachment.loop);
}

/** The device that pods use: the top of the stack. */
export function deviceOf(attachment: LiveAttachment): Device {
  return { name: topMappingOf(attachment)?.name ?? attachment.loop.name };
}

export function topMappingOf({ latch, router, crypt }: Attachment): Mapping | undefined {
  return [crypt, router, latch].find((mapping) => mapping?.name !== undefined);
}

/** The latches that have been made: first the one for writes, then the one for reads, if there is one. */
export function latchesOf({ latch, readLatch }: Attachment): Required<Mapping>[] {
  return [latch, readLatch].filter((mapping): mapping is Required<Mapping> => mapping?.name !== undefined);
}

/** The mounts of an attachment's filesystem or device node. */
export function mountsOf(attachment: Attachment, table: MountEntry[]): MountEntry[] {
  const { loop, latch, block } = attachment;
  if (!loop) return [];
  const device = deviceOf({ ...attachment, loop });
  const [root, source] = [`/${device.name}`, devicePath(device)];
  const mounts = table.filter((entry) =>
    block ? entry.fsType === 'devtmpfs' && entry.root === root : entry.source === source,
  );
  if (attachment.isDisconnected)
    return readAttribute(device.name, 'dm/name') === topMappingOf(attachment)?.label ? mounts : [];
  return mounts.length > 0 && isAttached(loop) && (!latch || isStackedOn(device.name, loop.name))
    ? mounts
    : [];
}

/**
 * The records of attachments, in a folder that is emptied at boot just as loop devices are. A record is
 * written before its marker and removed after it. Whether a device is there is asked of the kernel.
 */
export class AttachmentRecords extends RecordFolder<Attachment> {
  constructor(runDir: string) {
    super(join(runDir, 'attachments'), attachmentSchema, (attachment) => attachment.id);
  }

  /** The attachment behind one mount. */
  behind(mount: MountEntry): LiveAttachment | undefined {
    return this.all().find(
      (attachment): attachment is LiveAttachment => mountsOf(attachment, [mount]).length > 0,
    );
  }
}
