import type { V1ObjectMeta, V1PersistentVolumeClaim, V1StorageClass } from '@kubernetes/client-node';
import { isProblem, messageOf, Problem } from '../../base/errors.ts';
import { KeyedQueue } from '../../base/keyed-queue.ts';
import { exportSamples } from '../../base/metrics.ts';
import { LOOPNAS } from '../../base/names.ts';
import { backoffMs } from '../../base/time.ts';
import type { Subject } from '../../kube/events.ts';
import { collections } from '../../kube/collections.ts';
import { follow, mirror } from '../../kube/follow.ts';
import { formatSource, shareIdentity } from '../../share/source.ts';
import { parseClass, type VolumeClass } from '../../volume/settings/parameters.ts';
import { DEFAULT_KEEP, parseKeep, parseSchedule } from '../../volume/settings/schedule.ts';
import { directoryRefusal } from '../../volume/snapshots/create.ts';
import { exportSnapshotMetrics, type VolumeSnapshots } from '../../volume/snapshots/inventory.ts';
import { takeTurn, type Schedule } from '../../volume/snapshots/scheduled.ts';
import { classNameOf } from '../decide.ts';
import { readVolume } from '../persistent-volume.ts';
import { accessWithSecret } from '../secrets.ts';
import type { Services } from '../tasks.ts';

const SCHEDULE = 'loopnas/snapshot-schedule';
const KEEP = 'loopnas/snapshot-keep';
const ROUND_MS = 5000;
const RETRY = { firstMs: 30_000, maxMs: 1_800_000 };

type ClassSchedule = Pick<VolumeClass, 'snapshotSchedule' | 'snapshotKeep'> & { name: string };

interface BoundClaim extends Pick<V1ObjectMeta, 'namespace' | 'name' | 'uid'> {
  className: string;
  pvName: string;
  schedule?: string;
  keep?: string;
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
  readonly #claims = new Map<string, BoundClaim>();
  readonly #classes = new Map<string, ClassSchedule>();
  readonly #runs = new Map<string, Run>();
  readonly #turns = new KeyedQueue();
  #isPaused = true;
  #knowsClasses = false;

  /** For the controller's watch of the claims. */
  readonly claims = mirror(this.#claims, describeClaim);

  constructor(services: Services) {
    this.#services = services;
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

  async run(signal: AbortSignal): Promise<void> {
    const timer = setInterval(() => this.#round(), ROUND_MS);
    const classes = mirror(this.#classes, describeClass);
    const listed = (uids: Set<string>): void => {
      classes.listed(uids);
      this.#knowsClasses = true;
    };
    await follow(this.#services.client, collections.classes, { ...classes, listed }, signal);
    clearInterval(timer);
    for (const { cancel } of this.#runs.values()) cancel.abort();
  }

  #round(): void {
    const classes = new Map([...this.#classes.values()].map((one) => [one.name, one]));
    const wanted = new Map<string, string>();
    // A class may say to keep more than the default.
    for (const [uid, claim] of this.#isPaused || !this.#knowsClasses ? [] : this.#claims) {
      const { snapshotSchedule, snapshotKeep = DEFAULT_KEEP } = classes.get(claim.className) ?? {};
      const texts = {
        schedule: claim.schedule ?? snapshotSchedule,
        keep: claim.keep ?? String(snapshotKeep),
      };
      if (!texts.schedule || texts.schedule.trim().toLowerCase() === 'off') continue;
      const revision = JSON.stringify(texts);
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
        void this.#attempt(fresh, texts.schedule, texts.keep);
      } else if (run.revision === revision && Date.now() >= Math.max(run.retryAtMs, run.dueMs ?? 0))
        void this.#attempt(run, texts.schedule, texts.keep);
    }
    for (const [uid, run] of this.#runs) {
      if (wanted.get(uid) === run.revision) continue;
      run.cancel.abort();
      this.#runs.delete(uid);
    }
  }

  async #attempt(run: Run, scheduleText: string, keepText: string): Promise<void> {
    const { events } = this.#services;
    const subject: Subject = { kind: 'PersistentVolumeClaim', metadata: run.claim };
    run.retryAtMs = Infinity;
    try {
      // Those of a class have been checked.
      const expression = parseSchedule(`annotation ${SCHEDULE}`, scheduleText) ?? '';
      const made = await this.#serve(run, { expression, keep: parseKeep(`annotation ${KEEP}`, keepText) });
      if (made) void events.record(subject, 'Normal', 'SnapshotCreated', `made the snapshot ${made}`);
      Object.assign(run, { retryAtMs: 0, failures: 0 });
    } catch (error) {
      if (!run.cancel.signal.aborted)
        await events.record(subject, 'Warning', 'SnapshotFailed', messageOf(error));
      run.retryAtMs = Date.now() + backoffMs(++run.failures, RETRY.firstMs, RETRY.maxMs);
    }
  }

  async #serve(run: Run, schedule: Schedule): Promise<string | undefined> {
    const { client, pool, requester } = this.#services;
    const { claim, cancel } = run;
    const pv = await client.volume(claim.pvName);
    const volume = pv && pv.spec?.claimRef?.uid === claim.uid ? readVolume(pv) : undefined;
    if (!volume)
      throw new Problem('invalid', `the claim has no loopnas volume: remove the annotation ${SCHEDULE}`);
    const { pvName, location, secret } = volume;
    if (location.volumeType === 'directory') throw directoryRefusal(labelOf(claim));
    const job = {
      folder: location.subDir,
      pvName,
      requester,
      progress: { signal: cancel.signal, report: () => undefined },
    };
    const { made, totals } = await this.#turns.run(shareIdentity(location.source), async () => {
      cancel.signal.throwIfAborted();
      const access = await accessWithSecret(client, location, secret);
      return pool.use(access, (mounted) => takeTurn({ ...job, mounted }, schedule, run));
    });
    const labels = { claim: labelOf(claim), share: formatSource(location.source), folder: location.subDir };
    run.inventory = { ...totals, labels };
    return made;
  }
}

function describeClaim(claim: V1PersistentVolumeClaim): BoundClaim | undefined {
  const { namespace, name, uid, annotations, deletionTimestamp } = claim.metadata ?? {};
  const pvName = claim.spec?.volumeName;
  if (!pvName || claim.status?.phase !== 'Bound' || deletionTimestamp) return undefined;
  const [schedule, keep] = [annotations?.[SCHEDULE] || undefined, annotations?.[KEEP] || undefined];
  return { namespace, name, uid, className: classNameOf(claim), pvName, schedule, keep };
}

function describeClass({
  metadata,
  provisioner,
  parameters = {},
  mountOptions = [],
}: V1StorageClass): ClassSchedule | undefined {
  if (provisioner !== LOOPNAS) return undefined;
  try {
    const names = { pvName: 'pv', claim: { namespace: 'namespace', name: 'claim' } };
    const { snapshotSchedule, snapshotKeep } = parseClass(parameters, mountOptions, names);
    return { name: metadata?.name ?? '', snapshotSchedule, snapshotKeep };
  } catch (error) {
    if (isProblem(error, 'invalid')) return undefined; // a new claim's events say what is wrong with it
    throw error;
  }
}

function delaySeconds({ dueMs, sinceMs }: Run): number {
  return Math.max(0, Date.now() - (dueMs ?? sinceMs)) / 1000;
}

function labelOf({ namespace, name }: BoundClaim): string {
  return `${namespace}/${name}`;
}
