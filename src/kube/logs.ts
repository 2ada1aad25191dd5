import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../base/errors.ts';
import { log, warnOnce } from '../base/log.ts';
import { backoffMs } from '../base/time.ts';
import type { KubeClient } from './client.ts';

// A log has no heartbeat, so only a new request shows that the connection still works.
const STREAM_MS = 300_000;
// Spares the kubelet reading the whole file.
const TAIL_LINES = 500;

/** Gives each line of a pod's log until `signal`, through restarts. Each new request repeats the last `sinceSeconds`. */
export async function followLog(
  client: KubeClient,
  { podPath, container, sinceSeconds }: { podPath: string; container: string; sinceSeconds: number },
  onLine: (line: string) => void,
  signal: AbortSignal,
): Promise<void> {
  const query = { follow: true, container, sinceSeconds, tailLines: TAIL_LINES };
  for (let failures = 0; !signal.aborted;) {
    const startedMs = performance.now();
    const stream = new AbortController();
    const end = (): void => stream.abort();
    const timer = setTimeout(end, STREAM_MS);
    signal.addEventListener('abort', end);
    await readLines(client, `${podPath}/log`, query, onLine, stream.signal).catch((error: unknown) => {
      if ((error as { statusCode?: number }).statusCode === 403)
        warnOnce(`stopped volumes will go unnoticed: ${messageOf(error)}`);
      else log.debug(`following ${podPath} failed, and starts again: ${messageOf(error)}`);
    });
    clearTimeout(timer);
    signal.removeEventListener('abort', end);
    failures = performance.now() - startedMs < 5000 ? failures + 1 : 1;
    await sleep(backoffMs(failures, 500, 15_000), undefined, { signal }).catch(() => undefined);
  }
}

/** The library's Watch reads any stream of JSON lines, and unlike its Log it says when the stream has broken. */
async function readLines(
  client: KubeClient,
  path: string,
  query: Record<string, string | number | boolean>,
  onLine: (line: string) => void,
  signal: AbortSignal,
): Promise<void> {
  const { watcher } = await client.connect();
  await new Promise<void>((resolve, reject) => {
    const onJson = (_type: string, _object: unknown, json: unknown): void => onLine(JSON.stringify(json));
    const request = watcher.watch(path, query, onJson, (error?: Error) =>
      error ? reject(error) : resolve(),
    );
    request.catch(reject);
    const stop = (): void => {
      request.then((stream) => stream.abort(), reject);
      resolve();
    };
    if (signal.aborted) stop();
    else signal.addEventListener('abort', stop);
  });
}
