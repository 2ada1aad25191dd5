import { formatReference } from '../../base/reference.ts';
import type { Progress } from '../../base/time.ts';
import { withUndo } from '../../base/undo.ts';
import { widenReadAhead } from '../../linux/loop.ts';
import type { Share } from '../../share/share.ts';
import { formatSource } from '../../share/source.ts';
import { newHolder } from '../../volume/fencing/lock.ts';
import type { LockMode } from '../../volume/format/layout.ts';
import type { Attached, ImageToAttach } from '../kinds/image/behaviour.ts';
import type { AgentNode } from '../node.ts';
import { attachmentId, type Attachment, type LiveAttachment } from './attachments.ts';
import { cryptLayer } from './layers/crypt.ts';
import { latchLayer } from './layers/latch.ts';
import { liveAttachment, type Building, type Layer } from './layers/layer.ts';
import { lockLayer } from './layers/lock.ts';
import { loopLayer } from './layers/loop.ts';
import { restoreReadAhead } from './layers/mapping.ts';
import { resetFilterLayer } from './layers/reset-filter.ts';
import { routerLayer } from './layers/router.ts';
import { snapshotLayer } from './layers/snapshot.ts';

/** From the image up to the pod. They are built and resized in this order, and removed in reverse. */
const LAYERS: Layer[] = [
  lockLayer,
  loopLayer,
  resetFilterLayer,
  latchLayer,
  routerLayer,
  snapshotLayer,
  cryptLayer,
];

/** Builds an image's stack. It outlasts `work` only if that mounts it, or if it is a raw block volume's. */
export function withNewStack(
  node: AgentNode,
  image: ImageToAttach,
  { mode, progress }: { mode: LockMode; progress: Progress },
  work: (attached: Attached) => Promise<void>,
): Promise<void> {
  const attachment = node.attachments.save(describe(node, image, mode));
  const stack: Building = { node, image, progress, attachment, handles: [] };
  return withUndo(async (onFailure) => {
    onFailure(() => releaseAttachment(node, attachment.id));
    try {
      try {
        for (const layer of LAYERS) await layer.build?.(stack);
      } finally {
        await stack.locked?.file[Symbol.asyncDispose]();
      }
      const [top] = stack.handles.slice(-1);
      if (top) widenReadAhead(top);
      const wasTakenOver = stack.locked?.wasTakenOver ?? false;
      await work({ node, attachment: liveAttachment(stack), superblock: stack.superblock, wasTakenOver });
    } finally {
      for (const handle of stack.handles) await image.mounted.share.run(() => handle.close());
    }
  });
}

/** Makes the stack as large as its image now is. */
export async function resizeStack(node: AgentNode, attachment: LiveAttachment): Promise<void> {
  for (const layer of LAYERS) await layer.resize?.(node, attachment);
  await restoreReadAhead(attachment);
}

/** Ends an attachment that has no mounts. Returns false while anything keeps its device, or the server is away. */
export async function releaseAttachment(node: AgentNode, id: string, through?: Share): Promise<boolean> {
  const attachment = node.attachments.get(id);
  if (!attachment) return true;
  for (const layer of LAYERS.toReversed()) {
    if ((await layer.remove?.(node, attachment, through)) === false) return false;
  }
  node.attachments.delete(id);
  return true;
}

function describe(
  node: AgentNode,
  { mounted, subDir, record, behaviour }: ImageToAttach,
  mode: LockMode,
): Attachment {
  return {
    id: attachmentId(mounted.share.source, subDir),
    shareKey: mounted.key,
    source: formatSource(mounted.share.source),
    subDir,
    name: record?.claim ? formatReference(record.claim) : (record?.pvName ?? subDir),
    pvName: record?.pvName,
    holderId: newHolder(node.settings.requester, mode).holderId,
    mode,
    block: behaviour.kind === 'block',
    bare: behaviour.kind === 'bare',
    allocation: record?.allocation ?? 'sparse',
    attachedAtMs: Date.now(),
  };
}
