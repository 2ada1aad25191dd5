import type { KubernetesObject } from '@kubernetes/client-node';
import { messageOf } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { backoffMs, pause } from '../base/time.ts';
import type { KubeClient } from './client.ts';
import type { Collection } from './collections.ts';
import type { Connection } from './connection.ts';
import { ApiError, hasStatus } from './errors.ts';

export interface Follower<T> {
  seen(object: T): void;
  gone(uid: string): void;
  /** A full listing begins, in which objects come in any order. */
  listing?(): void;
  /** A full listing has ended: whatever is not in `uids` is gone. */
  listed(uids: Set<string>): void;
}

export interface FollowTiming {
  /** The server is asked to end each watch after this long, so one that stays silent for longer is dead. */
  watchSeconds: number;
  slackMs: number;
}

/** Lists a collection and watches it until `signal`, through errors, expired versions and silent stalls. */
export async function follow<T extends KubernetesObject>(
  client: KubeClient,
  collection: Collection<T>,
  follower: Follower<T>,
  signal: AbortSignal,
  timing: FollowTiming = { watchSeconds: 60, slackMs: 15_000 },
): Promise<void> {
  const cursor = { version: '' };
  let failures = 0;
  while (!signal.aborted) {
    const startedMs = performance.now();
    try {
      if (!cursor.version) {
        const uids = new Set<string>();
        follower.listing?.();
        const version = await listAll(client, collection, (object) => {
          uids.add(object.metadata?.uid ?? '');
          follower.seen(object);
        });
        follower.listed(uids);
        cursor.version = version;
      }
      await watchOnce(await client.connect(), collection, follower, cursor, signal, timing);
      failures = performance.now() - startedMs < 1000 ? failures + 1 : 0;
    } catch (error) {
      if (signal.aborted) return;
      // An error that the API server sent, 410 above all, may mean that our version is of no more use.
      if (error instanceof ApiError && !hasStatus(error, 429, 503)) cursor.version = '';
      failures++;
      log.warn(`watching ${collection.path} failed, and starts again: ${messageOf(error)}`);
    }
    if (failures > 0) await pause(backoffMs(failures, 250, 10_000), signal);
  }
}

/** Keeps in `map` what `read` makes of each object, by its UID. An object for which it gives nothing is left out. */
export function mirror<T extends KubernetesObject, V>(
  map: Map<string, V>,
  read: (object: T) => V | undefined,
  onChange: (uid: string) => void = () => undefined,
): Follower<T> {
  const set = (uid: string, value: V | undefined): void => {
    if (value === undefined) map.delete(uid);
    else map.set(uid, value);
    onChange(uid);
  };
  return {
    seen: (object) => set(object.metadata?.uid ?? '', read(object)),
    gone: (uid) => set(uid, undefined),
    listed: (uids) => [...map.keys()].filter((uid) => !uids.has(uid)).forEach((uid) => set(uid, undefined)),
  };
}

/** One watch for several followers, which hear of each change in turn. */
export function allOf<T>(...followers: Partial<Follower<T>>[]): Follower<T> {
  return {
    seen: (object) => followers.forEach((follower) => follower.seen?.(object)),
    gone: (uid) => followers.forEach((follower) => follower.gone?.(uid)),
    listing: () => followers.forEach((follower) => follower.listing?.()),
    listed: (uids) => followers.forEach((follower) => follower.listed?.(uids)),
  };
}

/** Visits a collection page by page, so that a large one is never in memory at once. Returns its version. */
export async function listAll<T extends KubernetesObject>(
  client: KubeClient,
  collection: Collection<T>,
  visit: (object: T) => void,
): Promise<string> {
  for (let next: string | undefined; ;) {
    const { items, metadata } = await client.page(collection, next);
    items.forEach(visit);
    next = metadata?._continue;
    if (!next) return metadata?.resourceVersion ?? '';
  }
}

function watchOnce<T extends KubernetesObject>(
  connection: Connection,
  collection: Collection<T>,
  follower: Follower<T>,
  cursor: { version: string },
  signal: AbortSignal,
  { watchSeconds, slackMs }: FollowTiming,
): Promise<void> {
  return new Promise((resolve, reject) => {
    if (signal.aborted) return resolve();
    let isOver = false;
    const end = (error?: unknown): void => {
      if (isOver) return;
      isOver = true;
      clearTimeout(watchdog);
      signal.removeEventListener('abort', stop);
      void request.then(
        (controller) => controller.abort(),
        () => undefined,
      );
      if (error) reject(asError(error));
      else resolve();
    };
    const stop = (): void => end();
    const onEvent = (type: string, json: KubernetesObject & { code?: number; message?: string }): void => {
      if (isOver) return;
      // The library swallows what this throws, and the event would be lost.
      try {
        if (type === 'ERROR') throw new ApiError(json.code ?? 500, json.message ?? 'the watch failed');
        if (type !== 'BOOKMARK') {
          // An object that has become malformed is left out, as it would be from a listing.
          const object = type === 'DELETED' ? undefined : collection.read(json, connection);
          if (object) follower.seen(object);
          else follower.gone(json.metadata?.uid ?? '');
        }
        cursor.version = json.metadata?.resourceVersion ?? cursor.version;
      } catch (error) {
        end(error);
      }
    };
    const watchdog = setTimeout(
      () => end(new Error('the connection went silent')),
      watchSeconds * 1000 + slackMs,
    );
    signal.addEventListener('abort', stop);
    const query = {
      resourceVersion: cursor.version,
      fieldSelector: collection.fieldSelector,
      allowWatchBookmarks: true,
      timeoutSeconds: watchSeconds,
    };
    const request = connection.watcher.watch(collection.path, query, onEvent, end);
    request.catch(end);
  });
}

function asError(error: unknown): Error {
  const { statusCode } = error as { statusCode?: number };
  return statusCode ? new ApiError(statusCode, messageOf(error)) : (error as Error);
}
