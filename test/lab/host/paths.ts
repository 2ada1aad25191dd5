import path from 'node:path';

export const defaultLabDir = '/var/cache/loopnas-lab';

/** Holds all that the lab writes. It is outside the checkout, so that a fresh clone starts warm. */
export const labDir = path.resolve(process.env.LOOPNAS_LAB_DIR ?? defaultLabDir);

export const checkoutDir = path.resolve(import.meta.dirname, '../../..');

/** A path that outlives `down`. */
export function cachePath(...parts: string[]): string {
  return path.join(labDir, ...parts);
}

/** A path that `down` removes. */
export function runPath(...parts: string[]): string {
  return cachePath('run', ...parts);
}

export const kubeconfigPath = runPath('admin.kubeconfig');
