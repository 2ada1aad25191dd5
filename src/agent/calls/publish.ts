import { Problem } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import { measure } from '../../base/metrics.ts';
import type { Progress } from '../../base/time.ts';
import { mountAt, readMountTable, type MountEntry } from '../../linux/mount-table.ts';
import { withContainerLabel } from '../../linux/selinux.ts';
import { directoryAccess, storageAccess, type ShareAccess } from '../../share/access.ts';
import { InUse } from '../../volume/fencing/protocol.ts';
import { accessToVolume } from '../../volume/home.ts';
import { attachmentId } from '../devices/attachments.ts';
import { behaviours } from '../kinds/behaviours.ts';
import { publishDirectory } from '../kinds/directory/publish.ts';
import { publishImage } from '../kinds/image/publish.ts';
import type { AgentNode } from '../node.ts';
import { isReadOnly, type PublishRequest } from './request.ts';
import { requirePropagation, resolveTarget } from './target.ts';
import { openSecret } from './unseal.ts';

const ROLLING_UPDATE =
  "A Deployment's RollingUpdate never releases it, since the old pod stays until the new one runs: give it strategy: Recreate (spec.strategy.type)";

/** Mounts a volume at the target. The mount appears only when all is done, and never after the caller gave up. */
export function publish(node: AgentNode, asked: PublishRequest, progress: Progress): Promise<void> {
  const { location, kind } = asked;
  const request = {
    ...asked,
    secret: openSecret(node, asked),
    readOnly: isReadOnly(asked),
    target: resolveTarget(asked.target),
  };
  const access = accessFor(request);
  return measure('mount', () =>
    node.targets.run(request.target, async () => {
      progress.signal.throwIfAborted();
      const existing = mountAt(readMountTable(), request.target);
      if (existing) {
        confirmSame(node, existing, request, access);
        return offerPassword(node, request.target, access);
      }
      requirePropagation(request.target);
      try {
        await (kind === 'directory'
          ? publishDirectory(node, request, access, progress)
          : publishImage(node, request, { access, behaviour: behaviours[kind] }, progress));
        await offerPassword(node, request.target, access);
        log.info({ subDir: location.subDir, target: request.target }, 'mounted');
      } catch (error) {
        throw error instanceof InUse ? new Problem('busy', `${error.message}. ${ROLLING_UPDATE}`) : error;
      } finally {
        node.dropUnusedShares();
      }
    }),
  );
}

export function accessFor({ location, secret, fsGroup, kind }: Omit<PublishRequest, 'target'>): ShareAccess {
  const { source, options, volumeType } = location;
  const access =
    volumeType === 'image'
      ? { ...storageAccess(source, secret, options), isBehindLatch: true }
      : directoryAccess(
          source,
          secret,
          { ...options, share: withContainerLabel(options.share, 'context') },
          fsGroup,
        );
  return kind === 'bare' ? access : accessToVolume(access, location);
}

/** If the volume's share was mounted before its Secret changed, keeps the new password ready for that mount. */
async function offerPassword(node: AgentNode, target: string, access: ShareAccess): Promise<void> {
  const ownKey = node.pool.keyOf(access);
  if (node.hostMounts.keys().every((key) => key === ownKey)) return;
  const table = readMountTable();
  const mount = mountAt(table, target);
  const key = mount && (node.attachments.behind(mount)?.shareKey ?? node.hostMounts.keyBehind(mount, table));
  if (key && key !== ownKey) await node.passwords.offer(key, access);
}

function confirmSame(
  node: AgentNode,
  mount: MountEntry,
  { location, readOnly, target }: PublishRequest,
  access: ShareAccess,
): void {
  const isSameVolume =
    location.volumeType === 'image'
      ? node.attachments.behind(mount)?.id === attachmentId(access.source, location.subDir)
      : mount.fsType === 'cifs';
  if (!isSameVolume || mount.readOnly !== readOnly) {
    throw new Problem(
      'exists',
      `${target} already has another volume mounted, or this one with other settings: unmount it first`,
    );
  }
}
