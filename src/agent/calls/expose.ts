import type { Progress } from '../../base/time.ts';
import type { DetachedMount, MountAttribute } from '../../linux/mount.ts';
import type { PublishRequest } from './request.ts';
import { makeTarget } from './target.ts';

/** The last step of a publish. It does not yield, so a caller that was told of a timeout never gets a mount. */
export function expose(
  mount: DetachedMount,
  { target, location, readOnly, kind }: PublishRequest,
  progress: Progress,
): void {
  progress.signal.throwIfAborted();
  const isDevice = kind === 'block';
  const attributes: MountAttribute[] = isDevice ? [] : [...location.options.attributes, 'nodev'];
  mount.setAttributes(readOnly ? [...attributes, 'ro'] : attributes);
  makeTarget(target, isDevice ? 'file' : 'directory');
  mount.attach(target);
}
