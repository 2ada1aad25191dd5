import { messageOf, Problem } from '../../base/errors.ts';
import { KeyedQueue } from '../../base/keyed-queue.ts';
import { exportSamples } from '../../base/metrics.ts';
import { backoffMs } from '../../base/time.ts';
import type { Subject } from '../../kube/events.ts';
import { formatSource, shareIdentity } from '../../share/source.ts';
import { KEEP_ANNOTATION, SCHEDULE_ANNOTATION, type ClassPolicies } from '../../volume/settings/policies.ts';
import { DEFAULT_KEEP, parseKeep, parseSchedule } from '../../volume/settings/schedule.ts';
import { directoryRefusal } from '../../volume/snapshots/create.ts';
import { exportSnapshotMetrics, type VolumeSnapshots } from '../../volume/snapshots/inventory.ts';
import type { Schedule } from '../../volume/snapshots/scheduled.ts';
import type { Bindings, BoundClaim } from '../bindings.ts';
import { boundVolumeOf, refOf } from '../bound-volume.ts';
import type { Services } from '../context.ts';

const ROUND_MS = 5000;
const RETRY = { firstMs: 30_000, maxMs: 1_800_000 };

/** A claim's schedule as it is written. */
interface Wish {
  schedule: string;
  /** Undefined if that is not known. */
  keep: string | undefined;
}

/** What is known of one claim's schedule, for as long as that stays the same. */
interface Run {
  claim: BoundClaim;
  revision: string;
  cancel: AbortController;
  sinceMs: number;
  /** Unknown until the share has been read. */
  dueMs?: number;
  retryAtMs: number;
  failures: number;
  inventory?: VolumeSnapshots;
}

/** Takes the snapshots that classes and claims ask for. The volumes of one share take turns. */
export class Schedules {
  readonly #services: Services;
  readonly #bindings: Bindings;
  readonly #runs = new Map<string, Run>();
  readonly #turns = new KeyedQueue();
  #isPaused = true;

  constructor(services: Services, bindings: Bindings) {
    this.#services = services;
    this.#bindings = bindings;
    exportSnapshotMetrics(() => [...this.#runs.values()].flatMap(({ inventory }) => inventory ?? []));
    exportSamples(
      'loopnas_schedule_delay_seconds',
      'How long the most overdue scheduled snapshot has been due.',
      [],
      () => [{ value: Math.max(0, ...[...this.#runs.values()].map(delaySeconds)) }],
    );
    exportSamples(
      'loopnas_volume_schedule_delay_seconds',
      "How long a claim's scheduled snapshot has been due.",
      ['claim'],
      () =>
        [...this.#runs.values()].map((run) => ({
          labels: { claim: labelOf(run.claim) },
          value: delaySeconds(run),
        })),
    );
  }

  setPaused(isPaused: boolean): void {
    this.#isPaused = isPaused;
  }

  /** Works until `signal`. */
  start(signal: AbortSignal): void {
    const timer = setInterval(() => this.#round(), ROUND_MS);
    signal.addEventListener('abort', () => {
      clearInterval(timer);
      for (const { cancel } of this.#runs.values()) cancel.abort();
    });
  }

  #round(): void {
    const wanted = new Map<string, string>();
    for (const { claim, ofClass } of this.#isPaused ? [] : this.#bindings.all()) {
      const { uid = '' } = claim;
      const wish = wishOf(claim, ofClass);
      if (!wish) continue;
      const revision = JSON.stringify(wish);
      wanted.set(uid, revision);
      const run = this.#runs.get(uid);
      if (!run) {
        const fresh = {
          claim,
          revision,
          cancel: new AbortController(),
          sinceMs: Date.now(),
          retryAtMs: 0,
          failures: 0,
        };
        this.#runs.set(uid, fresh);
        void this.#attempt(fresh, wish);
      } else if (run.revision === revision && Date.now() >= Math.max(run.retryAtMs, run.dueMs ?? 0))
        void this.#attempt(run, wish);
    }
    for (const [uid, run] of this.#runs) {
      if (wanted.get(uid) === run.revision) continue;
      run.cancel.abort();
      this.#runs.delete(uid);
    }
  }

  async #attempt(run: Run, wish: Wish): Promise<void> {
    const { events } = this.#services;
    const subject: Subject = { kind: 'PersistentVolumeClaim', metadata: run.claim };
    run.retryAtMs = Infinity;
    try {
      // Those of a class have been checked.
      const expression = parseSchedule(`annotation ${SCHEDULE_ANNOTATION}`, wish.schedule) ?? '';
      const keep = wish.keep === undefined ? Infinity : parseKeep(`annotation ${KEEP_ANNOTATION}`, wish.keep);
      const made = await this.#serve(run, { expression, keep });
      const doubt = `. None is pruned, since it is not known how many to keep: check the claim's annotations, or set ${KEEP_ANNOTATION}`;
      const message = `made the snapshot ${made}${wish.keep === undefined ? doubt : ''}`;
      if (made) void events.record(subject, 'Normal', 'SnapshotCreated', message);
      Object.assign(run, { retryAtMs: 0, failures: 0 });
    } catch (error) {
      if (!run.cancel.signal.aborted)
        await events.record(subject, 'Warning', 'SnapshotFailed', messageOf(error));
      run.retryAtMs = Date.now() + backoffMs(++run.failures, RETRY.firstMs, RETRY.maxMs);
    }
  }

  async #serve(run: Run, schedule: Schedule): Promise<string | undefined> {
    const { client, events, volumes } = this.#services;
    const { claim, cancel } = run;
    const volume = await boundVolumeOf(client, { metadata: claim, spec: { volumeName: claim.pvName } });
    if (!volume)
      throw new Problem(
        'invalid',
        `the claim has no loopnas volume: remove the annotation ${SCHEDULE_ANNOTATION}`,
      );
    const { location } = volume;
    if (location.volumeType === 'directory') throw directoryRefusal(labelOf(claim));

    const onShrinking = (names: string[]): Promise<void> =>
      events.record(
        { kind: 'PersistentVolumeClaim', metadata: claim },
        'Warning',
        'SnapshotsPruned',
        `the policy now keeps only ${schedule.keep}, so this run prunes more snapshots than usual: ${names.length}, from ${names[0]} to ${names.at(-1)}`,
      );
    const progress = { signal: cancel.signal, report: () => undefined };
    const { made, totals } = await this.#turns.run(shareIdentity(location.source), async () => {
      cancel.signal.throwIfAborted();
      return volumes.serveSchedule(
        await refOf(client, volume),
        { schedule, state: run, onShrinking },
        progress,
      );
    });
    const labels = { claim: labelOf(claim), share: formatSource(location.source), folder: location.subDir };
    run.inventory = { ...totals, labels };
    return made;
  }
}

/** A class's schedule leaves out temporary claims, since nothing would prune their snapshots once they have gone. */
export function wishOf(
  { policies: { annotations = {}, temporaryFor }, className, hasUnknownAnnotation }: BoundClaim,
  ofClass: ClassPolicies | undefined,
): Wish | undefined {
  const schedule = annotations[SCHEDULE_ANNOTATION] || (temporaryFor ? undefined : ofClass?.snapshotSchedule);
  if (!schedule || schedule.trim().toLowerCase() === 'off') return undefined;
  const usual = className ? ofClass?.snapshotKeep : (ofClass?.snapshotKeep ?? String(DEFAULT_KEEP));
  return { schedule, keep: hasUnknownAnnotation ? undefined : (annotations[KEEP_ANNOTATION] ?? usual) };
}

function delaySeconds({ dueMs, sinceMs }: Run): number {
  return Math.max(0, Date.now() - (dueMs ?? sinceMs)) / 1000;
}

function labelOf({ namespace, name }: BoundClaim): string {
  return `${namespace}/${name}`;
}
