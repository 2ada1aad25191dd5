import { Problem } from '../../../base/errors.ts';
import type { Progress } from '../../../base/time.ts';
import { DetachedMount } from '../../../linux/mount.ts';
import { readMountTable, type MountEntry } from '../../../linux/mount-table.ts';
import type { ShareAccess } from '../../../share/access.ts';
import { joinPath, splitPath } from '../../../share/path.ts';
import { shareIdentity } from '../../../share/source.ts';
import type { MountedShare } from '../../../share/store.ts';
import { notEncrypted } from '../../../volume/encryption/header.ts';
import { survey, type LockMode } from '../../../volume/format/layout.ts';
import { expose } from '../../calls/expose.ts';
import { lockModeFor, type PublishRequest } from '../../calls/request.ts';
import { attachmentId, isLive, mountsOf, type LiveAttachment } from '../../devices/attachments.ts';
import { requireCurrentStack } from '../../devices/outdated.ts';
import { releaseAttachment, withNewStack } from '../../devices/stack.ts';
import { examine } from '../../health/condition.ts';
import type { AgentNode } from '../../node.ts';
import { applyFsGroup } from '../filesystem/fs-group.ts';
import { NeedsWriter } from '../filesystem/mount.ts';
import type { Attached, ImageBehaviour, ImageToAttach } from './behaviour.ts';
import { passphrasesOf, provePassphrase } from './passphrase.ts';
import { takeTurn } from './turns.ts';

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
  { access, behaviour }: { access: ShareAccess; behaviour: ImageBehaviour },
  progress: Progress,
): Promise<void> {
  const { subDir } = request.location;
  const id = attachmentId(access.source, subDir);
  const mode = lockModeFor(request);
  return node.volumes.run(id, () => {
    progress.signal.throwIfAborted();
    progress.report('mounting the share');
    return useFolder(node, access, behaviour.hasMarker ? subDir : undefined, async (mounted) => {
      using turn = await takeTurn(shareIdentity(access.source), progress);
      progress.report('finding the image');
      const image = await findImage(mounted, request, behaviour, progress);
      const job: Job = {
        node,
        request,
        image,
        id,
        mode,
        progress: { ...progress, rest: turn[Symbol.dispose] },
      };
      const attachment = node.attachments.get(id);
      const [sibling] = attachment ? mountsOf(attachment, readMountTable()) : [];
      if (attachment?.loop && sibling)
        return await join(job, { ...attachment, loop: attachment.loop }, sibling);
      if (!(await releaseAttachment(node, id, mounted.share))) {
        if (attachment && isLive(attachment)) requireCurrentStack(attachment);
        throw new Problem(
          'busy',
          `${mounted.share.describe(subDir)} is still open on ${node.settings.requester.name} from an earlier mount`,
        );
      }
      return await attachAndExpose(job);
    });
  });
}

/** A bare image has no folder. */
function useFolder(
  node: AgentNode,
  access: ShareAccess,
  folder: string | undefined,
  work: (mounted: MountedShare) => Promise<void>,
): Promise<void> {
  return node.pool.use(access, (mounted) =>
    folder ? mounted.share.withFolder(folder, (share) => work({ ...mounted, share })) : work(mounted),
  );
}

async function findImage(
  mounted: MountedShare,
  request: PublishRequest,
  behaviour: ImageBehaviour,
  progress: Progress,
): Promise<ImageToAttach> {
  const { subDir } = request.location;
  const record = await behaviour.find(mounted.share, subDir, progress);
  if (request.fsType && request.fsType.toLowerCase() !== record?.fsType) {
    throw new Problem(
      'unsupported',
      `${mounted.share.describe(subDir)} has ${record?.fsType}: set fsType to that, or remove it`,
    );
  }
  if (request.location.encrypted && !record?.encryption) throw notEncrypted(mounted.share.describe(subDir));
  return { mounted, subDir, record, behaviour, passphrases: record?.encryption && passphrasesOf(request) };
}

/** Gives a further pod the loop device that this node already has. */
async function join(job: Job, attachment: LiveAttachment, sibling: MountEntry): Promise<void> {
  const { node, mode } = job;
  requireCurrentStack(attachment);
  const { share, key } = job.image.mounted;
  const volume = share.describe(attachment.subDir);
  const here = node.settings.requester.name;
  if (attachment.mode !== mode && (mode === 'write' || !job.image.behaviour.hasFilesystem)) {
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
  if (attachment.shareKey !== key) await proveAccess(job, attachment);
  await provePassphrase(job, attachment);
  await using mount = await node.queueOf(attachment)(() => DetachedMount.clone(sibling.path));
  await finish(job, attachment, mount);
}

/**
 * These credentials did not open the image, so they must show that they could. A server may give each
 * user another folder under one name, so they must also see this very holder's marker.
 */
async function proveAccess(
  { image: { mounted, subDir, behaviour }, request }: Job,
  attachment: LiveAttachment,
): Promise<void> {
  const { share } = mounted;
  const { markers } = survey((behaviour.hasMarker && (await share.names(subDir))) || []);
  if (!markers.some(({ holderId }) => holderId === attachment.holderId)) {
    throw new Problem('busy', `${share.describe(subDir)} is in use on this node under another login`);
  }
  const path = joinPath(subDir, splitPath(attachment.loop.imagePath).name);
  await using _image = await share.open(path, request.readOnly ? 'read' : 'write');
}

async function attachAndExpose(job: Job): Promise<void> {
  const { node, request, image, mode, progress } = job;
  const open = (attached: Attached): Promise<DetachedMount> =>
    image.behaviour.open(image, attached, request.location.options, progress);
  const mountIt = (): Promise<void> =>
    withNewStack(node, image, { mode, progress }, async (attached) => {
      await using mount = await open(attached);
      await finish(job, attached.attachment, mount);
    });
  try {
    await mountIt();
  } catch (error) {
    if (!(error instanceof NeedsWriter)) throw error;
    await withNewStack(node, image, { mode: 'write', progress }, async (attached) => {
      await using _recovered = await open(attached);
    });
    if (!(await releaseAttachment(node, job.id))) throw error;
    await mountIt();
  }
}

async function finish(
  { node, request, image, progress }: Job,
  attachment: LiveAttachment,
  mount: DetachedMount,
): Promise<void> {
  if (request.fsGroup !== undefined && !request.readOnly && image.behaviour.hasFilesystem) {
    progress.report(`giving the files to group ${request.fsGroup}`);
    mount.setAttributes(['nodev', 'nosymfollow']);
    const isAlways = image.record?.policies?.class?.fsGroupChangePolicy === 'Always';
    await applyFsGroup(mount.path, request.fsGroup, node.queueOf(attachment), { isAlways });
  }
  expose(mount, request, progress);
}
