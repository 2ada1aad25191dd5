// The first release gave a reader no latch and a writer no router, and mounted its shares with `cache=strict`,
// on which today's write limit is not safe. Such a volume goes on working until it is unmounted, but its
// stack is never changed or given to a further pod.
import { Problem } from '../../base/errors.ts';
import { devicePath } from '../../linux/loop.ts';
import type { LiveAttachment } from './attachments.ts';

/** Refuses a stack that the first release built. A stack that is still being built looks the same, so pass none. */
export function requireCurrentStack({ name, mode, block, loop, latch, router }: LiveAttachment): void {
  if (mode === 'write' ? router : latch) return;
  // That release told a raw block reader's loop device to stay after its last user.
  const detach = block && mode === 'read' ? `, run \`losetup -d ${devicePath(loop)}\` there` : '';
  throw new Problem(
    'busy',
    `${name} was mounted by the first release of loopnas: stop all its pods on that node${detach}, and start them again`,
  );
}
