// How full a filesystem is.
export interface Amounts {
  total: number;
  used: number;
  available: number;
}

export interface Fill {
  bytes: Amounts;
  inodes?: Amounts;
}

export const NEARLY_FULL = 0.9;

/** As `df` counts it: what the filesystem keeps for itself is left out. */
export function fractionOf({ used, available }: Amounts): number {
  return used / Math.max(1, used + available);
}

/** What a volume is running out of, if anything. */
export function shortageOf(fill: Fill | null | undefined): keyof Fill | undefined {
  return (['bytes', 'inodes'] as const).find((key) => fill?.[key] && fractionOf(fill[key]) >= NEARLY_FULL);
}
