import type { Progress } from '../../base/time.ts';
import type { DetachedMount, MountAttribute } from '../../linux/mount.ts';
import type { PublishRequest } from './request.ts';
import { makeTarget } from './target.ts';

/** The last step of a publish. It does not yield, so a caller that was told of a timeout never gets a mount. */
export function expose(
  mount: DetachedMount,
  { target, location, readOnly, block }: PublishRequest,
  progress: Progress,
): void {
  progress.signal.throwIfAborted();
  const attributes: MountAttribute[] = block ? [] : [...location.options.attributes, 'nodev'];
  mount.setAttributes(readOnly ? [...attributes, 'ro'] : attributes);
  makeTarget(target, block ? 'file' : 'directory');
  mount.attach(target);
}
