import type { V1PersistentVolume } from '@kubernetes/client-node';
import { isProblem, Problem } from '../../base/errors.ts';
import { KeyedQueue } from '../../base/keyed-queue.ts';
import { exportSamples, type Sample } from '../../base/metrics.ts';
import { referenceTo } from '../../base/reference.ts';
import { mirror } from '../../kube/follow.ts';
import { shareIdentity } from '../../share/source.ts';
import { parseKeep, type Keep } from '../../volume/settings/keep.ts';
import { BACKUP_KEEP_ANNOTATION, BACKUP_SCHEDULE_ANNOTATION } from '../../volume/settings/policies.ts';
import { nextRunMs, parseSchedule, zoneOf } from '../../volume/settings/schedule.ts';
import type { Bindings, ClaimWithClass } from '../bindings.ts';
import { boundPvOf } from '../bound-volume.ts';
import type { Context, Services } from '../context.ts';
import { perform } from '../perform.ts';
import { readVolume } from '../persistent-volume.ts';
import { labelOf, subjectOf, Timetable, type Run } from '../timetable.ts';
import { backUp, LAST_BACKUP, LAST_SCHEDULED_BACKUP } from './back-up.ts';
import { Prunes } from './prunes.ts';
import { repositoryOf } from './repositories.ts';

/** A claim's backups as they are written. */
interface Wish {
  secret: string | undefined;
  schedule: string;
  keep: string;
  /** Why it is not known what to keep, if it is not. */
  doubt: string | undefined;
}

/** Makes the backups that classes and claims ask for. The volumes of one share take turns. */
export class BackupSchedules {
  readonly timetable: Timetable<Wish>;
  readonly #services: Services;
  readonly #turns = new KeyedQueue();
  readonly #prunes: Prunes;
  readonly #lastBackups = new Map<string, Sample>();
  /** For the controller's watch. */
  readonly volumes = mirror(this.#lastBackups, lastBackupOf);

  constructor(services: Services, bindings: Bindings) {
    this.#services = services;
    this.#prunes = new Prunes(services, this.#turns);
    const step = { perform: this.#attempt.bind(this), slow: 'BackingUp', failed: 'BackupFailed' };
    const timetable = (this.timetable = new Timetable(bindings, wishOf, (run) =>
      perform(services, 'backup', step, run, subjectOf(run), run.signal),
    ));
    exportSamples(
      'loopnas_volume_backup_age_seconds',
      "The age of a claim's last good backup.",
      ['claim'],
      () =>
        [...this.#lastBackups.values()].map(({ labels, value = 0 }) => ({
          labels,
          value: (Date.now() - value) / 1000,
        })),
    );
    exportSamples(
      'loopnas_volume_backup_delay_seconds',
      "How long a claim's scheduled backup has been due.",
      ['claim'],
      () =>
        timetable
          .runs()
          .map(({ run, delaySeconds }) => ({ labels: { claim: labelOf(run.claim) }, value: delaySeconds })),
    );
  }

  async #attempt(context: Context, run: Run<Wish>): Promise<void> {
    const { client, progress } = context;
    const { wish, signal } = run;
    const schedule = parseSchedule(`annotation ${BACKUP_SCHEDULE_ANNOTATION}`, wish.schedule) ?? '';
    if (!wish.secret)
      throw new Problem(
        'invalid',
        `the claim has the annotation ${BACKUP_SCHEDULE_ANNOTATION}, but its class has no backupSecret: add that to the class`,
      );
    const keep = await this.#readKeep(run);
    const claim = await client.claim(run.claim);
    const pv = await boundPvOf(client, claim);
    if (!claim || !pv || claim.metadata?.uid !== run.claim.uid) return;
    const since = pv.metadata?.annotations?.[LAST_SCHEDULED_BACKUP];
    run.dueMs ??= nextRunMs(
      schedule,
      Date.parse(since ?? '') || (pv.metadata?.creationTimestamp?.getTime() ?? 0),
    );
    // Also before the first run is due, so that a fault in the Secret shows at once.
    const repository = await repositoryOf(client, wish.secret, {
      pvName: run.claim.pvName,
      claim: referenceTo(run.claim),
    });
    if (Date.now() < run.dueMs) return;

    const source = readVolume(pv)?.location.source;
    const turn = source ? shareIdentity(source) : '';
    if (this.#turns.isBusy(turn)) progress.report('waiting for the backups of other volumes');
    await this.#turns.run(turn, async () => {
      signal.throwIfAborted();
      this.#prunes.forget(run.claim);
      const { id, time } = await backUp(context, { claim, pv, repository, origin: 'schedule' });
      run.dueMs = nextRunMs(schedule, Math.max(Date.parse(time), Date.now()));
      if (keep)
        this.#prunes.add(repository, turn, {
          claim: run.claim,
          signal,
          newestId: id,
          keep,
          timeZone: zoneOf(schedule),
        });
    });
  }

  /** A fault in what to keep stops the pruning, and not the backups. */
  async #readKeep(run: Run<Wish>): Promise<Keep | undefined> {
    let { doubt } = run.wish;
    try {
      if (!doubt) return parseKeep(`annotation ${BACKUP_KEEP_ANNOTATION}`, run.wish.keep);
    } catch (error) {
      if (!isProblem(error, 'invalid')) throw error;
      doubt = error.message;
    }
    await this.#services.events.record(
      subjectOf(run),
      'Warning',
      'BackupsNotPruned',
      `backups go on, but none is pruned, since ${doubt}`,
    );
    return undefined;
  }
}

/** A class's schedule leaves out temporary claims, since nothing would prune their backups once they have gone. */
function wishOf({ claim, ofClass, classFault }: ClaimWithClass): Wish | undefined {
  const { annotations = {}, temporaryFor } = claim.policies;
  const { secret, schedule: usual, keep = 'all' } = ofClass?.backup ?? {};
  const schedule = annotations[BACKUP_SCHEDULE_ANNOTATION] || (temporaryFor ? undefined : usual);
  if (!schedule || schedule.trim().toLowerCase() === 'off') return undefined;
  const doubt =
    claim.annotationFault ?? (classFault && `the class ${claim.className} is faulty: ${classFault}`);
  return { secret, schedule, keep: annotations[BACKUP_KEEP_ANNOTATION] ?? keep, doubt };
}

function lastBackupOf({ metadata, spec, status }: V1PersistentVolume): Sample | undefined {
  const time = status?.phase === 'Bound' && metadata?.annotations?.[LAST_BACKUP];
  return time
    ? { labels: { claim: `${spec?.claimRef?.namespace}/${spec?.claimRef?.name}` }, value: Date.parse(time) }
    : undefined;
}
