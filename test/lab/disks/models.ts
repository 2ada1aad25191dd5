/** `elsewhere` is for a request that does not begin where the last one ended. A drive's cache sorts its writes. */
export const diskModels = {
  hdd: { bytesPerMs: 150_000, flushMs: 8, readElsewhereMs: 8, writeElsewhereMs: 1 },
  ssd: { bytesPerMs: 500_000, flushMs: 0.5, readElsewhereMs: 0, writeElsewhereMs: 0 },
};

export type DiskModel = keyof typeof diskModels;
