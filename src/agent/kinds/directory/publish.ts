import { Problem } from '../../../base/errors.ts';
import { isProvisionedName } from '../../../base/names.ts';
import type { Progress } from '../../../base/time.ts';
import { DetachedMount } from '../../../linux/mount.ts';
import type { ShareAccess } from '../../../share/access.ts';
import { requireStorage } from '../../../share/storage-presence.ts';
import type { MountedShare } from '../../../share/store.ts';
import { expose } from '../../calls/expose.ts';
import type { PublishRequest } from '../../calls/request.ts';
import type { AgentNode } from '../../node.ts';

/** Binds a folder of the share at the target. Ownership comes from the mount's options, so nothing is changed on the server. */
export function publishDirectory(
  node: AgentNode,
  request: PublishRequest,
  access: ShareAccess,
  progress: Progress,
): Promise<void> {
  const { subDir } = request.location;
  const create = !request.readOnly;
  const bind = async ({ share }: MountedShare): Promise<void> => {
    if (create && !(await share.stat(subDir))) {
      // The controller made a claim's folder, so if it is missing the NAS may be without its disks.
      if (isProvisionedName(request.volumeName)) await requireStorage(share);
      await share.makeFolders(subDir);
    }
    if (!(await share.stat(subDir))?.isDirectory()) {
      throw new Problem(
        'missing',
        `${share.describe(subDir)} is missing, or is a file or a link: name a real folder`,
      );
    }
    await using mount = await share.run(() => DetachedMount.clone(share.localPath(subDir)));
    expose(mount, request, progress);
  };
  progress.report('mounting the share');
  return node.pool.use(access, bind, { create });
}
