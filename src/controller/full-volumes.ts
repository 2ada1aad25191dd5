import { messageOf, Problem } from '../base/errors.ts';
import { NEARLY_FULL, shortageOf, type Fill } from '../base/fill.ts';
import { formatBytes, formatQuantity, GiB, MiB } from '../base/quantity.ts';
import { hasStatus } from '../kube/errors.ts';
import { headroomBytes, MAX_IMAGE_BYTES } from '../volume/format/size.ts';
import { AUTO_GROW_ANNOTATION, parseAutoGrow } from '../volume/settings/policies.ts';
import type { Bindings, ClaimWithClass } from './bindings.ts';
import { boundVolumeOf, refOf } from './bound-volume.ts';
import type { Context, Services } from './context.ts';
import { bytesOf } from './decide.ts';
import { perform } from './perform.ts';
import { subjectOf, Timetable, type Run } from './timetable.ts';

interface Wish {
  /** As it is written. */
  limit: string;
  shortage: keyof Fill | undefined;
  /** The size of a filesystem that is nearly full. It changes as that grows, so each size is dealt with once. */
  totalBytes: number | undefined;
}

/** Events last an hour. */
const REPEAT_MS = 1_800_000;
const SETTLE_MS = 20_000;

/** Half as much again, in round figures. */
export function nextSize(bytes: number, limitBytes = MAX_IMAGE_BYTES): number {
  const unit = bytes >= 2 * GiB ? GiB : MiB;
  return Math.min(limitBytes, Math.ceil((bytes * 1.5) / unit) * unit);
}

/** Warns of each volume that is nearly full, and raises its claim's request if it has `autoGrow`. */
export class FullVolumes {
  readonly timetable: Timetable<Wish>;
  readonly #warnedAtMs = new WeakMap<Run<Wish>, number>();
  readonly #grown = new WeakSet<Run<Wish>>();

  constructor(services: Services, bindings: Bindings, fillOf: (pvName: string) => Fill | undefined) {
    const wishOf = ({ claim, ofClass }: ClaimWithClass): Wish | undefined => {
      const own = claim.policies.annotations?.[AUTO_GROW_ANNOTATION];
      const fill = fillOf(claim.pvName);
      const shortage = shortageOf(fill);
      // An annotation is looked at before it is needed, so that a fault in it shows at once.
      if (!shortage && !own) return undefined;
      return {
        limit: own || ofClass?.autoGrow || 'off',
        shortage,
        totalBytes: shortage && fill?.bytes.total,
      };
    };
    const step = { perform: this.#attempt.bind(this), slow: 'Resizing', failed: 'AutoGrowFailed' };
    this.timetable = new Timetable(bindings, wishOf, (run) =>
      perform(services, 'autoGrow', step, run, subjectOf(run), run.signal),
    );
  }

  async #attempt(context: Context, run: Run<Wish>): Promise<void> {
    const { shortage, limit } = run.wish;
    if (shortage && Date.now() - (this.#warnedAtMs.get(run) ?? 0) >= REPEAT_MS) {
      this.#warnedAtMs.set(run, Date.now());
      const message = `${NEARLY_FULL * 100}% or more of the volume's ${shortage} are used, and writes fail once all are. Delete files, or raise the claim's storage request. Its autoGrow is ${limit}`;
      await context.events.record(subjectOf(run), 'Warning', 'VolumeNearlyFull', message);
    }
    const limitBytes = parseAutoGrow(`annotation ${AUTO_GROW_ANNOTATION}`, limit);
    const isDone =
      !shortage || !limitBytes || this.#grown.has(run) || (await this.#grow(context, run, limitBytes));
    run.dueMs = Date.now() + (isDone ? REPEAT_MS : SETTLE_MS);
  }

  /** False if it is too early to tell, as while the volume is growing already. */
  async #grow({ client, events, store }: Context, run: Run<Wish>, limitBytes: number): Promise<boolean> {
    const claim = await client.claim(run.claim);
    const volume = await boundVolumeOf(client, claim);
    if (!volume || claim?.metadata?.uid !== run.claim.uid) return true;
    const bytes = bytesOf(claim?.status?.capacity?.storage);
    if (bytesOf(claim?.spec?.resources?.requests?.storage) > bytes) return false;
    const wanted = nextSize(bytes, limitBytes);
    if (wanted <= bytes) return true;

    const { access } = await refOf(client, volume);
    const space = await store.use(access, (mounted) => Promise.resolve(mounted.space));
    const neededBytes = wanted - bytes + headroomBytes(space);
    if (space.freeBytes < neededBytes)
      throw new Problem(
        'full',
        `the volume does not grow to ${formatQuantity(wanted)}, since its share has ${formatBytes(space.freeBytes)} free and would need ${formatBytes(neededBytes)}: free some space on the server`,
      );
    const storage = formatQuantity(wanted);
    const metadata = { resourceVersion: claim?.metadata?.resourceVersion };
    try {
      await client.patchClaim(run.claim, { metadata, spec: { resources: { requests: { storage } } } });
    } catch (error) {
      if (hasStatus(error, 409)) return false;
      if (!hasStatus(error, 403)) throw error;
      throw new Problem(
        'denied',
        `the volume may not grow to ${storage}: its class needs allowVolumeExpansion: true, and its namespace's quota needs room (${messageOf(error)})`,
      );
    }
    this.#grown.add(run);
    await events.record(subjectOf(run), 'Normal', 'AutoGrow', `raised the claim's request to ${storage}`);
    return true;
  }
}
