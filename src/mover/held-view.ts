// The view of a mounted volume, which its node's agent holds still.
import { once } from 'node:events';
import { open } from 'node:fs/promises';
import { connect } from 'node:net';
import {
  converse,
  viewAnswerSchema,
  viewSocketIn,
  type ViewAnswer,
  type ViewRequest,
} from '../agent/snapshots/view-protocol.ts';
import { Problem } from '../base/errors.ts';
import { devicePath } from '../linux/loop.ts';
import type { Mover } from './context.ts';
import type { View } from './view.ts';

/** Undefined if the agent does not have the volume. */
export async function withHeldView<T>(
  { runDir, nodeName, progress }: Mover,
  request: ViewRequest,
  work: (view: View) => Promise<T>,
): Promise<T | undefined> {
  const socket = connect({ path: viewSocketIn(runDir), signal: progress.signal }).on(
    'error',
    () => undefined,
  );
  using _socket = { [Symbol.dispose]: () => socket.destroy() };
  await once(socket, 'connect').catch(() => {
    throw new Problem(
      'busy',
      `the agent on ${nodeName} does not answer: check that it runs, and is of this release`,
    );
  });
  const { send, receive } = converse(socket);
  const ask = async (question: object): Promise<ViewAnswer> => {
    send(question);
    const answer = viewAnswerSchema.safeParse(await receive()).data;
    if (!answer) throw new Problem('busy', `the agent on ${nodeName} was stopped meanwhile`);
    if (answer.state === 'failed') throw new Problem(answer.kind, answer.message);
    return answer;
  };
  progress.report('writing out what the pods have written');
  const device = await ask(request);
  if (device.state !== 'open') return undefined;
  // Such a name is used again, so it counts only if the view has outlasted the opening.
  await using _held = await open(devicePath(device), 'r');
  const confirm = async (): Promise<void> => void (await ask({}));
  await confirm();
  return await work({ device, time: new Date(device.atMs), isBusy: true, confirm });
}
