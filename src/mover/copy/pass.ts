/** The volume that is being copied, as a mover sees it for the length of one pass. */
export interface Shown {
  /** Its files, or its device. */
  path: string;
  /** Patterns of the paths in it that are no part of it. */
  hidden: string[];
  /** All that was written before then is in it. */
  time: Date;
  /** Pods may have been writing at that time. */
  isBusy: boolean;
  /** What they write later does not show. */
  isStill: boolean;
  signal: AbortSignal;
  /** Fails if anything read so far may have been wrong. */
  confirm: () => Promise<void>;
}

export const STILL_CHANGING = 'something still writes to the volume';

/**
 * Brings the copy up to date, and reads back what it has written. If it `isLast`, it says why the copy cannot count
 * as equal yet, if there is a reason.
 */
export type Pass = (shown: Shown, isLast: boolean) => Promise<string | undefined>;
