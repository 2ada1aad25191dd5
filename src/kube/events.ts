import { randomBytes } from 'node:crypto';
import type { V1ObjectMeta } from '@kubernetes/client-node';
import { messageOf } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { LOOPNAS } from '../base/names.ts';
import type { KubeClient } from './client.ts';
import { SNAPSHOT_GROUP } from './snapshot-objects.ts';

export interface Subject {
  kind: 'PersistentVolume' | 'PersistentVolumeClaim' | 'Pod' | 'VolumeSnapshotContent';
  metadata?: V1ObjectMeta;
}

const REMEMBERED_EVENTS = 256;
const MAX_MESSAGE_LENGTH = 1024;

/** Writes what `kubectl describe` shows. A repeated event is counted, not written again. */
export class Events {
  readonly #client: KubeClient;
  readonly #recent = new Map<string, { name: string; count: number }>();

  constructor(client: KubeClient) {
    this.#client = client;
  }

  /** Never fails: an event is not worth failing an operation for. */
  async record(
    { kind, metadata }: Subject,
    type: 'Normal' | 'Warning',
    reason: string,
    message: string,
  ): Promise<void> {
    const { namespace, name = '', uid } = metadata ?? {};
    log[type === 'Normal' ? 'info' : 'warn']({ reason, namespace, name }, message);
    const home = namespace ?? 'default';
    const now = new Date();
    const key = `${uid} ${reason} ${message}`;
    const earlier = this.#recent.get(key);
    const event = {
      name: earlier?.name ?? `${name.slice(0, 200)}.${randomBytes(8).toString('hex')}`,
      count: (earlier?.count ?? 0) + 1,
    };
    this.#recent.delete(key);
    try {
      if (earlier)
        await this.#client.patchEvent(
          { namespace: home, name: event.name },
          {
            count: event.count,
            lastTimestamp: now,
          },
        );
      else {
        await this.#client.createEvent(home, {
          metadata: { name: event.name },
          involvedObject: {
            apiVersion: kind === 'VolumeSnapshotContent' ? `${SNAPSHOT_GROUP}/v1` : 'v1',
            kind,
            namespace,
            name,
            uid,
          },
          source: { component: LOOPNAS },
          type,
          reason,
          message: message.slice(0, MAX_MESSAGE_LENGTH),
          count: 1,
          firstTimestamp: now,
          lastTimestamp: now,
        });
      }
      this.#recent.set(key, event);
      const [oldest = ''] = this.#recent.keys();
      if (this.#recent.size > REMEMBERED_EVENTS) this.#recent.delete(oldest);
    } catch (error) {
      log.warn(`could not write an event: ${messageOf(error)}`);
    }
  }
}
