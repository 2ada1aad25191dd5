import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import { Problem } from './errors.ts';

export const registry = new Registry();

export const takeovers = new Counter({
  name: 'loopnas_takeovers_total',
  help: 'Images taken from a holder that did not release them.',
  registers: [registry],
});

const durations = new Histogram({
  name: 'loopnas_operation_duration_seconds',
  help: 'Time taken by operations, whether they succeeded or not.',
  labelNames: ['operation'],
  buckets: [0.05, 0.25, 1, 5, 15, 60, 300],
  registers: [registry],
});

const errors = new Counter({
  name: 'loopnas_operation_errors_total',
  help: 'Operations that failed, by the kind of cause.',
  labelNames: ['operation', 'kind'],
  registers: [registry],
});

export interface Sample {
  labels?: Record<string, string>;
  /** Left out of the scrape when it is not known. */
  value: number | undefined;
}

/** A metric that is read at each scrape. A name that ends in `_total` makes a counter. */
export function exportSamples(name: string, help: string, labelNames: string[], read: () => Sample[]): void {
  const collect = (): void => {
    metric.reset();
    const known = read().filter(({ value }) => Number.isFinite(value));
    // Several mounts of one share give the same sample.
    for (const { labels = {}, value } of new Map(
      known.map((sample) => [JSON.stringify(sample.labels), sample]),
    ).values())
      metric.inc(labels, value);
  };
  const settings = { name, help, labelNames, collect, registers: [registry] };
  const metric = name.endsWith('_total') ? new Counter(settings) : new Gauge(settings);
}

/** Counts and times one operation. */
export async function measure<T>(operation: string, work: () => Promise<T>): Promise<T> {
  // A series that starts at zero lets rate() see the first error.
  errors.inc({ operation, kind: 'internal' }, 0);
  const stop = durations.startTimer({ operation });
  try {
    return await work();
  } catch (error) {
    errors.inc({ operation, kind: error instanceof Problem ? error.kind : 'internal' });
    throw error;
  } finally {
    stop();
  }
}
