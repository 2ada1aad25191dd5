import { probeCifsClient, wholeWriteBytes } from '../../linux/cifs-client.ts';
import { mountAt, readMountTable, type MountEntry } from '../../linux/mount-table.ts';
import type { AgentNode } from '../node.ts';
import type { Attachment } from './attachments.ts';

/** The largest write that is safe on an attachment's share mount. Undefined where any is. */
export async function writeLimitOf(
  node: AgentNode,
  { shareKey, mode }: Attachment,
  table?: MountEntry[],
): Promise<number | undefined> {
  const client = await probeCifsClient();
  if (mode === 'read' || !client.hidesFailedPart) return undefined;
  const mount = mountAt(table ?? readMountTable(), node.hostMounts.pathOf(shareKey));
  return wholeWriteBytes(client, mount?.options);
}
