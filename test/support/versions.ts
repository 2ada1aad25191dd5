import { test } from 'vitest';
import { currentSettings } from '../lab/index.ts';

/** Whether the lab runs Kubernetes 1.34, and not the old build from Debian's source. */
export const isCurrentKubernetes = () => currentSettings().kubernetes !== '1.20';

/**
 * Declares a test that needs that version of Kubernetes. Its name says so, and on 1.20 the report
 * shows it as left out.
 */
export function testSince(version, name, body, { concurrent = true } = {}) {
  const options = { concurrent, skip: !isCurrentKubernetes() };
  test(`${name} (needs Kubernetes ${version})`, options, body);
}

/** `6.1`, `6.12` or `newest`. */
export const kernelOf = (node) => currentSettings().kernels[node];
