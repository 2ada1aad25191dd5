import type { Progress } from '../../base/time.ts';
import type { DetachedMount, MountAttribute } from '../../linux/mount.ts';
import type { PublishRequest } from './request.ts';
import { makeTarget } from './target.ts';

/**
 * Puts a finished mount at its target. It is synchronous, so the deadline cannot pass between its check and
 * the mount.
 */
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
