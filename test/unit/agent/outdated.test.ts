import { expect, test } from 'vitest';
import { requireCurrentStack } from '../../../src/agent/devices/outdated.ts';

const device = { label: 'loopnas-1', name: 'dm-0' };
const check = (stack) => () => requireCurrentStack({ name: 'default/db', loop: { name: 'loop3' }, ...stack });

test.for([
  { mode: 'write', latch: device, router: device },
  { mode: 'read', latch: device },
  { mode: 'read', block: true, latch: device },
])('a whole stack is accepted: %j', (stack) => expect(check(stack)).not.toThrow());

test.for([
  [{ mode: 'write', latch: device }, 'default/db was mounted by the first release'],
  [{ mode: 'read' }, 'stop all its pods on that node, and start them again'],
  [{ mode: 'read', block: true }, 'run `losetup -d /dev/loop3` there'],
])('a stack of the first release is refused with its fix: %j', ([stack, message]) =>
  expect(check(stack)).toThrow(message),
);
