import type { V1Secret } from '@kubernetes/client-node';
import { messageOf } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import { pause } from '../../base/time.ts';
import type { KubeClient } from '../../kube/client.ts';
import { mirror } from '../../kube/follow.ts';
import { awaited, isFilling, isUnclaimed, noteOn, withdraw } from './errand.ts';
import { ORDER_TYPE } from './pod.ts';

const ROUND_MS = 10_000;
/** Long enough for a controller that was restarted to ask for a result again. */
const UNCLAIMED_MS = 60_000;

/** Removes the movers whose claim has gone, and those that have ended after their sender did. */
export class Reaper {
  readonly #orders = new Map<string, V1Secret>();
  /** For the watch of the controller's own Secrets. */
  readonly secrets = mirror(this.#orders, ({ type, metadata }: V1Secret) =>
    type === ORDER_TYPE ? { metadata } : undefined,
  );

  async run(client: KubeClient, isLeader: () => boolean, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      for (const order of isLeader() ? [...this.#orders.values()] : [])
        await reap(client, order).catch((error: unknown) =>
          log.warn(`could not clear up after a mover: ${messageOf(error)}`),
        );
      await pause(ROUND_MS, signal);
    }
  }
}

async function reap(client: KubeClient, order: V1Secret): Promise<void> {
  if (awaited.has(order.metadata?.name ?? '')) return;
  const { task, claim: wanted } = noteOn(order) ?? {};
  const claim = wanted && (await client.claim(wanted));
  const isOver =
    claim?.metadata?.uid !== wanted?.uid ||
    (isFilling(task) ? Boolean(claim?.spec?.volumeName) : await isUnclaimed(client, order, UNCLAIMED_MS));
  if (isOver) await withdraw(client, order);
}
