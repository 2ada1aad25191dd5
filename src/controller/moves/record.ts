// A move is a record in the cluster. A command writes it, and the controller carries it out. It is a Secret, because
// the controller watches those of its namespace already.
import { createHash } from 'node:crypto';
import type { V1PersistentVolume, V1PersistentVolumeClaim, V1Secret } from '@kubernetes/client-node';
import * as z from 'zod';
import { Problem } from '../../base/errors.ts';
import { ownNamespace } from '../../base/names.ts';
import { formatReference, referenceSchema, type Reference } from '../../base/reference.ts';
import type { KubeClient } from '../../kube/client.ts';
import { hasStatus } from '../../kube/errors.ts';
import { parseJson } from '../../volume/format/record.ts';

const MOVE_TYPE = 'loopnas.mover/move';
const KEY = 'move.json';
const ENDS = ['done', 'failed', 'cancelled'] as const;

const moveSchema = z.object({
  claim: referenceSchema,
  className: z.string(),
  /** These two are as the user gave them. */
  size: z.string().optional(),
  accessMode: z.string().optional(),
  restartsPods: z.boolean(),
  isCancelled: z.boolean().optional(),
  /**
   * - `copying`: the pods run, and nothing of the claim has changed
   * - `holding`: the claim is being deleted, so that no pod can start on it, and the last changes are copied
   * - `switching`: the new volume is whole, and gets the claim. From here on there is no way back
   * - `tidying`: the snapshots follow, and the old volume goes to the trash
   * - `returning`: the old volume gets the claim back, and the copy is removed
   */
  phase: z.enum(['copying', 'holding', 'switching', 'tidying', 'returning', ...ENDS]),
  /** What it is doing, or how it has ended. */
  message: z.string(),
  /** Set once it is to end as failed. */
  failure: z.string().optional(),
  endedAt: z.string().optional(),
  /** Of the claim that is bound to the old PV. */
  claimUid: z.string(),
  oldPv: z.object({ name: z.string(), reclaimPolicy: z.string() }),
  /** Names the new volume, and its mover. Each attempt has another. */
  attempt: z.string(),
  /** The new volume's place, from before anything is written there. */
  target: z
    .object({ options: z.record(z.string(), z.string()), secret: referenceSchema.optional() })
    .optional(),
  /** The node of the claim's pod, when it was last seen. */
  nodeName: z.string().optional(),
  /** How often the claim has been held. */
  holds: z.number(),
  /** The claim and its PV as they were when it was held, and the StatefulSets whose pods were deleted for that. */
  held: z.custom<V1PersistentVolumeClaim>().optional(),
  heldTerms: z
    .object({ capacity: z.record(z.string(), z.string()), accessModes: z.array(z.string()) })
    .partial()
    .optional(),
  statefulSets: z.array(z.string()).optional(),
  newPv: z.custom<V1PersistentVolume>().optional(),
});
export type Move = z.infer<typeof moveSchema>;

export function hasEnded({ phase }: Pick<Move, 'phase'>): boolean {
  return ENDS.some((end) => end === phase);
}

export function moveIn({ type, data }: V1Secret): Move | undefined {
  if (type !== MOVE_TYPE) return undefined;
  return moveSchema.safeParse(parseJson(Buffer.from(data?.[KEY] ?? '', 'base64').toString())).data;
}

/** A claim has at most one move. */
export class MoveRecord {
  readonly #client: KubeClient;
  readonly #metadata: Reference;
  /** As it was last read or written. */
  move!: Move;
  owner = { apiVersion: 'v1', kind: 'Secret', name: '', uid: '' };

  constructor(client: KubeClient, claim: Reference) {
    const digest = createHash('sha256').update(formatReference(claim)).digest('hex').slice(0, 16);
    this.#client = client;
    this.#metadata = { namespace: ownNamespace(), name: `loopnas-move-${digest}` };
  }

  async read(): Promise<Move | undefined> {
    return (await this.#read())?.move;
  }

  async create(move: Move): Promise<void> {
    const annotations = { 'loopnas.mover/claim': formatReference(move.claim) };
    await this.#client.createSecret({
      metadata: { ...this.#metadata, annotations },
      type: MOVE_TYPE,
      data: dataOf(move),
    });
    this.move = move;
  }

  /** `change` is given the latest version, and may throw. */
  async amend(change: (move: Move) => Partial<Move>): Promise<void> {
    for (;;) {
      const { secret, move } = (await this.#read()) ?? {};
      if (!secret || !move) throw new Problem('missing', 'the record of the move has been deleted');
      const next = { ...move, ...change(move) };
      try {
        await this.#client.replaceSecret({ ...secret, data: dataOf(next) });
        this.move = next;
        return;
      } catch (error) {
        if (!hasStatus(error, 409)) throw error;
      }
    }
  }

  /** For the controller. It fails if another has taken the move on meanwhile, or on the way to a switch that is not wanted. */
  advance(change: Partial<Move>): Promise<void> {
    const { phase, attempt } = this.move;
    return this.amend((latest) => {
      const isUnwanted = latest.isCancelled && (change.phase === 'holding' || change.phase === 'switching');
      if (latest.phase === phase && latest.attempt === attempt && !isUnwanted) return change;
      throw new Problem('busy', 'the record of the move has changed meanwhile');
    });
  }

  /** Removes it if it has ended. */
  async remove(): Promise<void> {
    const { secret, move } = (await this.#read()) ?? {};
    if (!move || !hasEnded(move)) return;
    await this.#client
      .deleteSecret(this.#metadata, { uid: secret?.metadata?.uid })
      .catch((error: unknown) => {
        if (!hasStatus(error, 404, 409)) throw error;
      });
  }

  /** Leaves `move` as it is, since its reader may be in the middle of a step. */
  async tell(message: string): Promise<void> {
    const { secret, move } = (await this.#read({ isQuiet: true })) ?? {};
    if (secret && move && !hasEnded(move) && move.message !== message)
      await this.#client.replaceSecret({ ...secret, data: dataOf({ ...move, message }) });
  }

  async #read({ isQuiet = false } = {}): Promise<{ secret: V1Secret; move: Move } | undefined> {
    const secret = await this.#client.secret(this.#metadata);
    const move = secret && moveIn(secret);
    if (!secret || !move) return undefined;
    this.owner = { ...this.owner, name: this.#metadata.name, uid: secret.metadata?.uid ?? '' };
    if (!isQuiet) this.move = move;
    return { secret, move };
  }
}

function dataOf(move: Move): Record<string, string> {
  return { [KEY]: Buffer.from(JSON.stringify(move)).toString('base64') };
}
