import path from 'node:path';

export const defaultLabDir = '/var/cache/loopnas-lab';

/** Holds all that the lab writes. It is outside the checkout, so that a fresh clone starts warm. */
export const labDir = path.resolve(process.env.LOOPNAS_LAB_DIR ?? defaultLabDir);

/** Labs with different names run side by side, and share the cache. The one that people use has none. */
export const labName = process.env.LOOPNAS_LAB_NAME ?? '';
if (!/^[a-z\d-]{0,16}$/.test(labName))
  throw new Error(
    `Expected LOOPNAS_LAB_NAME to be up to 16 small letters, digits and dashes; got "${labName}".`,
  );

export const checkoutDir = path.resolve(import.meta.dirname, '../../..');

/** A path that outlives `down`. */
export function cachePath(...parts: string[]): string {
  return path.join(labDir, ...parts);
}

/** A path that `down` removes. */
export function runPath(...parts: string[]): string {
  return cachePath(labName ? `run-${labName}` : 'run', ...parts);
}

export const kubeconfigPath = runPath('admin.kubeconfig');
