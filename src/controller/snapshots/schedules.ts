import { messageOf, Problem } from '../../base/errors.ts';
import { KeyedQueue } from '../../base/keyed-queue.ts';
import { exportSamples } from '../../base/metrics.ts';
import { formatSource, shareIdentity } from '../../share/source.ts';
import { DEFAULT_SNAPSHOT_KEEP, parseKeep } from '../../volume/settings/keep.ts';
import { KEEP_ANNOTATION, SCHEDULE_ANNOTATION } from '../../volume/settings/policies.ts';
import { parseSchedule } from '../../volume/settings/schedule.ts';
import { directoryRefusal } from '../../volume/snapshots/create.ts';
import { exportSnapshotMetrics, type VolumeSnapshots } from '../../volume/snapshots/inventory.ts';
import type { Schedule } from '../../volume/snapshots/scheduled.ts';
import { track, type Activity } from '../activities.ts';
import type { Bindings, ClaimWithClass } from '../bindings.ts';
import { boundVolumeOf, refOf } from '../bound-volume.ts';
import type { Services } from '../context.ts';
import { labelOf, subjectOf, Timetable, type Run } from '../timetable.ts';

/** A claim's schedule as it is written. */
interface Wish {
  schedule: string;
  /** Undefined if that is not known. */
  keep: string | undefined;
}

/** Takes the snapshots that classes and claims ask for. The volumes of one share take turns. */
export class SnapshotSchedules {
  readonly timetable: Timetable<Wish>;
  readonly #services: Services;
  readonly #inventories = new WeakMap<Run<Wish>, VolumeSnapshots>();
  readonly #turns = new KeyedQueue();

  constructor(services: Services, bindings: Bindings) {
    this.#services = services;
    const timetable = (this.timetable = new Timetable(bindings, wishOf, (run) =>
      track('snapshot', subjectOf(run), run.signal, (activity) => this.#attempt(run, activity)),
    ));
    exportSnapshotMetrics(() => timetable.runs().flatMap(({ run }) => this.#inventories.get(run) ?? []));
    exportSamples(
      'loopnas_schedule_delay_seconds',
      'How long the most overdue scheduled snapshot has been due.',
      [],
      () => [{ value: Math.max(0, ...timetable.runs().map(({ delaySeconds }) => delaySeconds)) }],
    );
    exportSamples(
      'loopnas_volume_schedule_delay_seconds',
      "How long a claim's scheduled snapshot has been due.",
      ['claim'],
      () =>
        timetable
          .runs()
          .map(({ run, delaySeconds }) => ({ labels: { claim: labelOf(run.claim) }, value: delaySeconds })),
    );
  }

  async #attempt(run: Run<Wish>, activity: Activity): Promise<void> {
    const { events } = this.#services;
    const { wish } = run;
    const subject = subjectOf(run);
    try {
      // Those of a class have been checked.
      const expression = parseSchedule(`annotation ${SCHEDULE_ANNOTATION}`, wish.schedule) ?? '';
      const made = await this.#serve(run, activity, {
        expression,
        keep: parseKeep(`annotation ${KEEP_ANNOTATION}`, wish.keep ?? 'all'),
      });
      const doubt = `. None is pruned, since it is not known how many to keep: check the claim's annotations and its class, or set ${KEEP_ANNOTATION}`;
      const message = `made the snapshot ${made}${wish.keep === undefined ? doubt : ''}`;
      if (made) void events.record(subject, 'Normal', 'SnapshotCreated', message);
    } catch (error) {
      if (!run.signal.aborted) await events.record(subject, 'Warning', 'SnapshotFailed', messageOf(error));
      throw error;
    }
  }

  async #serve(run: Run<Wish>, activity: Activity, schedule: Schedule): Promise<string | undefined> {
    const { client, events, volumes } = this.#services;
    const { claim, signal, wish } = run;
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
        subjectOf(run),
        'Warning',
        'SnapshotsPruned',
        `the policy now keeps only ${wish.keep?.trim()}, so this run prunes more snapshots than usual: ${names.length}, from ${names[0]} to ${names.at(-1)}`,
      );
    const progress = { signal, report: (text: string) => void (activity.message = text) };
    const { made, totals } = await this.#turns.run(shareIdentity(location.source), async () => {
      signal.throwIfAborted();
      return volumes.serveSchedule(
        await refOf(client, volume),
        { schedule, state: run, onShrinking },
        progress,
      );
    });
    const labels = { claim: labelOf(claim), share: formatSource(location.source), folder: location.subDir };
    this.#inventories.set(run, { ...totals, labels });
    return made;
  }
}

/** A class's schedule leaves out temporary claims, since nothing would prune their snapshots once they have gone. */
export function wishOf({ claim, ofClass, classFault }: ClaimWithClass): Wish | undefined {
  const { annotations = {}, temporaryFor } = claim.policies;
  const schedule = annotations[SCHEDULE_ANNOTATION] || (temporaryFor ? undefined : ofClass?.snapshotSchedule);
  if (!schedule || schedule.trim().toLowerCase() === 'off') return undefined;
  const usual = classFault
    ? undefined
    : (ofClass?.snapshotKeep ?? (claim.className ? undefined : DEFAULT_SNAPSHOT_KEEP));
  return { schedule, keep: claim.annotationFault ? undefined : (annotations[KEEP_ANNOTATION] ?? usual) };
}
