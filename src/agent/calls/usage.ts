import { messageOf, Problem } from '../../base/errors.ts';
import { within } from '../../base/time.ts';
import { capacityBytes } from '../../linux/loop.ts';
import { mountAt, readMountTable } from '../../linux/mount-table.ts';
import { deviceOf } from '../devices/attachments.ts';
import { HEALTHY, type Condition } from '../health/condition.ts';
import { measureFill } from '../health/fill.ts';
import type { HealthMonitor } from '../health/monitor.ts';
import type { AgentNode } from '../node.ts';

interface Amounts {
  total: number;
  used?: number;
  available?: number;
}

export interface Usage {
  bytes?: Amounts;
  inodes?: Amounts;
  condition: Condition;
}

const LIMIT_MS = 5000;

/** How full and how well the volume at `path` is. Answers soon even on a dead share. */
export async function readUsage(node: AgentNode, health: HealthMonitor, path: string): Promise<Usage> {
  const mount = mountAt(readMountTable(), path);
  if (!mount) throw new Problem('missing', `no volume is mounted at ${path}`);
  const attachment = node.attachments.behind(mount);
  const condition = attachment ? health.conditionOf(attachment) : HEALTHY;
  if (attachment?.block) return { bytes: { total: capacityBytes(deviceOf(attachment)) }, condition };
  try {
    const late = (): Error => new Error(`the server of ${mount.source} does not answer`);
    return { ...(await within(LIMIT_MS, measureFill(mount), late)), condition };
  } catch (error) {
    return {
      condition: condition.state === 'healthy' ? { state: 'away', message: messageOf(error) } : condition,
    };
  }
}
