import { join } from 'node:path';
import { Problem } from '../base/errors.ts';
import { statusDir } from '../base/names.ts';

/** The controller is on the host's network, where any pod could reach a port. Only `kubectl exec` reaches this. */
export function statusSocket(folder = statusDir()): string {
  if (folder) return join(folder, 'status.sock');
  throw new Problem('missing', 'this asks the controller, and so runs in its pod: use `kubectl loopnas`');
}
