import { pino } from 'pino';

/** Logs go to stderr, which leaves stdout to the commands' results. */
export const log = pino(
  { base: null, timestamp: pino.stdTimeFunctions.isoTime, formatters: { level: (level) => ({ level }) } },
  pino.destination({ fd: 2, sync: true }),
);

const said = new Set<string>();

/** Warns of a lasting condition once in the life of the process. */
export function warnOnce(message: string): void {
  if (said.has(message)) return;
  said.add(message);
  log.warn(message);
}
