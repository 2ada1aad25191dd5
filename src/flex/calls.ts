import { expand } from '../agent/calls/expand.ts';
import { publish } from '../agent/calls/publish.ts';
import { unpublish } from '../agent/calls/unpublish.ts';
import type { AgentNode } from '../agent/node.ts';
import { messageOf, Problem } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { parseQuantity } from '../base/quantity.ts';
import { withDeadline, type Progress } from '../base/time.ts';
import { parseMountCall } from './mount-call.ts';

const MAX_MESSAGE_LENGTH = 2000;

/** Answers one FlexVolume call with its JSON document. */
export async function answerCall(
  node: AgentNode,
  [driver = '', verb = '', ...args]: string[],
): Promise<string> {
  try {
    await withDeadline(node.settings.deadlineMs, (progress) => perform(node, driver, verb, args, progress));
    return JSON.stringify({ status: 'Success' });
  } catch (error) {
    const message = messageOf(error).slice(0, MAX_MESSAGE_LENGTH);
    log.warn({ call: verb, ...(error instanceof Problem ? {} : { stack: (error as Error).stack }) }, message);
    return JSON.stringify({ status: 'Failure', message });
  }
}

async function perform(
  node: AgentNode,
  driver: string,
  verb: string,
  args: string[],
  progress: Progress,
): Promise<void> {
  const [first = '', second = '', third = '', fourth = ''] = args;
  switch (verb) {
    case 'mount': // DIR JSON
      return publish(node, { target: first, ...parseMountCall(driver, second) }, progress);
    case 'unmount': // DIR
      return unpublish(node, first, progress);
    case 'expandfs': // JSON DEVICE DIR NEW OLD
      await expand(node, third, parseQuantity('the new size', fourth), progress);
      return;
    default:
      throw new Problem('invalid', 'the shim passed on a call that this agent does not know');
  }
}
