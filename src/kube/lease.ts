import type { V1Lease } from '@kubernetes/client-node';
import { V1MicroTime } from '@kubernetes/client-node/dist/types.js';
import { messageOf } from '../base/errors.ts';
import { log } from '../base/log.ts';
import type { Reference } from '../base/reference.ts';
import { pause } from '../base/time.ts';
import type { KubeClient } from './client.ts';
import { hasStatus } from './errors.ts';

const DURATION_SECONDS = 15;

const RETRY_MS = 2000;

/**
 * Leader election. It only saves duplicate work: every operation is safe with two leaders. So a leader that is
 * late with its renewal goes on until it sees that another has the Lease.
 */
export class Election {
  readonly #client: KubeClient;
  readonly #lease: Reference;
  readonly #identity: string;
  /** The lease as we last wrote it, while it is ours. */
  #held: V1Lease | undefined;
  #isLeader = false;
  /** Expiry is judged by our own clock, from when we first saw this version. */
  #observed = { version: '', atMs: 0 };

  constructor(
    client: KubeClient,
    { namespace, name, identity }: { namespace: string; name: string; identity: string },
  ) {
    this.#client = client;
    this.#lease = { namespace, name };
    this.#identity = identity;
  }

  /** Campaigns until `signal`, then gives the lease up. */
  async run(onChange: (isLeader: boolean) => void, signal: AbortSignal): Promise<void> {
    let wasLeader = false;
    while (!signal.aborted) {
      await this.#campaign().catch((error: unknown) => {
        this.#held = undefined;
        if (!hasStatus(error, 409)) log.warn(`could not update the lease: ${messageOf(error)}`);
      });
      const isLeader = this.#isLeader;
      if (isLeader !== wasLeader) {
        log.info(isLeader ? 'leading' : 'no longer leading');
        onChange((wasLeader = isLeader));
      }
      await pause(RETRY_MS, signal);
    }
    if (this.#held)
      await this.#write({ ...this.#held, spec: { ...this.#held.spec, holderIdentity: '' } }).catch(
        () => undefined,
      );
  }

  async #campaign(): Promise<void> {
    const lease = this.#held ?? (await this.#client.lease(this.#lease));
    const isOurs = lease?.spec?.holderIdentity === this.#identity;
    this.#isLeader &&= !lease || isOurs;
    if (lease && !isOurs && !this.#isFree(lease)) return;
    // The API wants six fractional digits, where a plain Date has three.
    const now = new V1MicroTime();
    const tenure = isOurs
      ? lease.spec
      : { acquireTime: now, leaseTransitions: (lease?.spec?.leaseTransitions ?? -1) + 1 };
    this.#held = await this.#write({
      metadata: lease?.metadata ?? { name: this.#lease.name },
      spec: {
        ...tenure,
        holderIdentity: this.#identity,
        leaseDurationSeconds: DURATION_SECONDS,
        renewTime: now,
      },
    });
    this.#isLeader = true;
  }

  #isFree({ metadata = {}, spec = {} }: V1Lease): boolean {
    const version = metadata.resourceVersion ?? '';
    if (version !== this.#observed.version) this.#observed = { version, atMs: performance.now() };
    return (
      !spec.holderIdentity ||
      performance.now() - this.#observed.atMs > (spec.leaseDurationSeconds ?? 0) * 1000
    );
  }

  #write(lease: V1Lease): Promise<V1Lease> {
    return this.#client.writeLease(this.#lease, lease);
  }
}
