// Answers the requests for copies that others leave on the share: see volume/snapshots/request.ts.
import { hasCode, messageOf, Problem, unless } from '../../base/errors.ts';
import { KeyedQueue } from '../../base/keyed-queue.ts';
import { log } from '../../base/log.ts';
import { measure } from '../../base/metrics.ts';
import { pause } from '../../base/time.ts';
import { Interrupted, type WorkFolder } from '../../volume/format/work-folder.ts';
import { parseRequest, writeRequest, type CopyRequest } from '../../volume/snapshots/request.ts';
import type { Attachment } from '../devices/attachments.ts';
import type { AgentNode } from '../node.ts';
import { takeCopy } from './take.ts';

const REPORT_MS = 2000;

/** One copy of a volume at a time. */
const turns = new KeyedQueue();
/** How far each copy under way has come, by its attachment's id. */
export const copying = new Map<string, () => string>();

/** Makes the copy if the request is open, also one that a killed agent had begun. Clears up after a requester that has gone. */
export async function answerRequest(
  node: AgentNode,
  attachment: Attachment,
  work: WorkFolder,
): Promise<void> {
  const { share } = work;
  const path = work.requestPath(attachment.holderId);
  if (await work.isAbandoned()) return work.clear();
  const request = parseRequest((await share.readText(path)) ?? '');
  if (request?.state !== 'open') return;

  if (request.isFinal && request.hasInstant)
    return writeRequest(
      share,
      path,
      { state: 'interrupted', message: "the node's agent was restarted" },
      'write',
    );

  let activity = turns.isBusy(attachment.id)
    ? 'waiting for an earlier copy of this volume'
    : 'starting the copy';
  let hasInstant = false;
  let news = new AbortController();
  const cancel = new AbortController();
  const done = new AbortController();
  const report = async (): Promise<void> => {
    while (!done.signal.aborted) {
      news = new AbortController();
      try {
        await writeRequest(
          share,
          path,
          { ...request, activity, hasInstant, at: new Date().toISOString() },
          'write',
        );
        if (await work.isAbandoned()) return cancel.abort();
      } catch (error) {
        if (hasCode(error, 'ENOENT')) return cancel.abort();
      }
      await pause(REPORT_MS, AbortSignal.any([done.signal, news.signal]));
    }
  };
  const reporting = report();
  const progress = { signal: cancel.signal, report: (text: string) => void (activity = text) };
  const onInstant = (): void => {
    hasInstant = true;
    news.abort();
  };
  const job = { work, unlessRevision: request.unlessRevision, isFlushed: request.isFlushed, onInstant };
  const copy = (): Promise<CopyRequest> => {
    copying.set(attachment.id, () => activity);
    return takeCopy(node, attachment, job, progress).finally(() => copying.delete(attachment.id));
  };
  const answer = await turns.run(attachment.id, () => measure('snapshot', copy)).catch(describeFailure);
  done.abort();
  await reporting;
  log.info({ volume: attachment.name, ...answer }, 'answered a request for a copy');
  if (!cancel.signal.aborted) await unless(['ENOENT'], writeRequest(share, path, answer, 'write'));
  if (await work.isAbandoned()) await work.clear();
}

function describeFailure(error: unknown): CopyRequest {
  if (error instanceof Interrupted) return { state: 'interrupted', message: error.reason };
  if (error instanceof Problem) return { state: 'failed', kind: error.kind, message: error.message };
  if (hasCode(error, 'ENOSPC', 'EDQUOT'))
    return { state: 'failed', kind: 'full', message: 'the share is full: free some space on the server' };
  return { state: 'interrupted', message: messageOf(error) };
}
