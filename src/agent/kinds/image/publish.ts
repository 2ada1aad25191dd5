import { Problem } from '../../../base/errors.ts';
import type { Progress } from '../../../base/time.ts';
import { withUndo } from '../../../base/undo.ts';
import { devicePath, keepLoop, widenReadAhead } from '../../../linux/loop.ts';
import { readMountTable, type MountEntry } from '../../../linux/mount-table.ts';
import { DetachedMount } from '../../../linux/mount.ts';
import type { ShareAccess } from '../../../share/access.ts';
import { joinPath, splitPath } from '../../../share/path.ts';
import type { MountedShare } from '../../../share/pool.ts';
import { ensureBareImage } from '../../../volume/kinds/bare/create.ts';
import { survey, type LockMode } from '../../../volume/format/layout.ts';
import { isBlock, requireRecord } from '../../../volume/format/record.ts';
import { attachImage, releaseAttachment, type Attached, type ImageToAttach } from '../../devices/attach.ts';
import { attachmentId, deviceOf, isLive, mountsOf, type LiveAttachment } from '../../devices/attachments.ts';
import { examine } from '../../health/condition.ts';
import { expose } from '../../calls/expose.ts';
import { applyFsGroup } from '../filesystem/fs-group.ts';
import type { AgentNode } from '../../node.ts';
import { NeedsWriter, openFilesystem } from '../filesystem/mount.ts';
import { lockModeFor, type PublishRequest } from '../../calls/request.ts';

interface Job {
  node: AgentNode;
  request: PublishRequest;
  image: ImageToAttach;
  id: string;
  mode: LockMode;
  progress: Progress;
}

export function publishImage(
  node: AgentNode,
  request: PublishRequest,
  access: ShareAccess,
  progress: Progress,
): Promise<void> {
  const { subDir } = request.location;
  const id = attachmentId(access.source, subDir);
  const mode = lockModeFor(request);
  return node.volumes.run(id, () => {
    progress.signal.throwIfAborted();
    progress.report('mounting the share');
    return node.pool.use(access, async (mounted) => {
      const job: Job = {
        node,
        request,
        image: await findImage(mounted, request, progress),
        id,
        mode,
        progress,
      };
      const attachment = node.attachments.get(id);
      const [sibling] = attachment ? mountsOf(attachment, readMountTable()) : [];
      if (attachment && isLive(attachment) && sibling) return join(job, attachment, sibling);
      if (!(await releaseAttachment(node, id, mounted.share))) {
        throw new Problem(
          'busy',
          `${mounted.share.describe(subDir)} is still open on ${node.settings.requester.name} from an earlier mount`,
        );
      }
      return attachAndExpose(job);
    });
  });
}

async function findImage(
  mounted: MountedShare,
  request: PublishRequest,
  progress: Progress,
): Promise<ImageToAttach> {
  const { subDir } = request.location;
  const block = request.block ?? false;
  if (request.bare) await ensureBareImage(mounted.share, subDir, progress);
  const record = request.bare ? undefined : await requireRecord(mounted.share, subDir);
  if (record && isBlock(record) !== block) {
    throw new Problem(
      'unsupported',
      `${mounted.share.describe(subDir)} has volumeMode ${block ? 'Filesystem' : 'Block'}: use it as that`,
    );
  }
  if (request.fsType && request.fsType.toLowerCase() !== record?.fsType) {
    throw new Problem(
      'unsupported',
      `${mounted.share.describe(subDir)} has ${record?.fsType}: set fsType to that, or remove it`,
    );
  }
  return { mounted, subDir, record, block };
}

/** Gives a further pod the loop device that this node already has. */
async function join(job: Job, attachment: LiveAttachment, sibling: MountEntry): Promise<void> {
  const { node, request, mode } = job;
  const { share, key } = job.image.mounted;
  const volume = share.describe(attachment.subDir);
  const here = node.settings.requester.name;
  if (attachment.mode !== mode && (mode === 'write' || request.block)) {
    const purpose = attachment.mode === 'read' ? 'reading' : 'writing';
    throw new Problem(
      'busy',
      `${volume} is in use for ${purpose} by ${here}: this goes on by itself once it is released`,
    );
  }
  const condition = await examine(node, attachment, sibling);
  if (condition.state !== 'healthy') {
    throw new Problem(
      'busy',
      `${volume} is still mounted on ${here}, but ${condition.message} It mounts afresh once the pods that have it there are deleted`,
    );
  }
  if (key !== attachment.shareKey) await proveAccess(job, attachment);
  await using mount = await node.queueOf(attachment)(() => DetachedMount.clone(sibling.path));
  await finish(job, attachment, mount);
}

/**
 * These credentials did not open the image, so they must show that they could. A server may give each
 * user another folder under one name, so they must also see this very holder's marker.
 */
async function proveAccess(
  { image: { mounted, subDir }, request }: Job,
  attachment: LiveAttachment,
): Promise<void> {
  const { share } = mounted;
  const { markers } = survey((!attachment.bare && (await share.names(subDir))) || []);
  if (!markers.some(({ holderId }) => holderId === attachment.holderId)) {
    throw new Problem('busy', `${share.describe(subDir)} is in use on this node under another login`);
  }
  const path = joinPath(subDir, splitPath(attachment.loop.imagePath).name);
  await using _image = await share.open(path, request.readOnly ? 'read' : 'write');
}

async function attachAndExpose(job: Job): Promise<void> {
  const { node, request, progress } = job;
  const mountIt = async (attached: Attached): Promise<void> => {
    await using mount = request.block
      ? await openDevice(attached)
      : await openFilesystem(job.image, attached, request.location.options, progress);
    await finish(job, attached.attachment, mount);
  };
  try {
    await withAttachment(job, job.mode, mountIt);
  } catch (error) {
    if (!(error instanceof NeedsWriter)) throw error;
    await withAttachment(job, 'write', async (attached) => {
      await (
        await openFilesystem(job.image, attached, request.location.options, progress)
      )[Symbol.asyncDispose]();
    });
    if (!(await releaseAttachment(node, job.id))) throw error;
    await withAttachment(job, job.mode, mountIt);
  }
}

function withAttachment(
  { node, image, id, progress }: Job,
  mode: LockMode,
  work: (attached: Attached) => Promise<void>,
): Promise<void> {
  return withUndo(async (onFailure) => {
    onFailure(() => releaseAttachment(node, id));
    const attached = await attachImage(node, image, mode, progress);
    try {
      widenReadAhead(attached.device);
      await work(attached);
    } finally {
      await image.mounted.share.run(() => attached.device.close());
    }
  });
}

async function openDevice({ attachment, device }: Attached): Promise<DetachedMount> {
  if (!attachment.latch) await keepLoop(device);
  return DetachedMount.clone(devicePath(deviceOf(attachment)));
}

async function finish(
  { node, request, progress }: Job,
  attachment: LiveAttachment,
  mount: DetachedMount,
): Promise<void> {
  if (request.fsGroup !== undefined && !request.readOnly && !request.block) {
    progress.report(`giving the files to group ${request.fsGroup}`);
    mount.setAttributes(['nodev', 'nosymfollow']);
    await applyFsGroup(mount.path, request.fsGroup, node.queueOf(attachment));
  }
  expose(mount, request, progress);
}
