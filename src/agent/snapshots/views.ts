// Holds mounted volumes still for the movers that back them up: see view-protocol.ts.
import { once } from 'node:events';
import { mkdirSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { dirname } from 'node:path';
import { messageOf, Problem } from '../../base/errors.ts';
import { log } from '../../base/log.ts';
import { formatBytes } from '../../base/quantity.ts';
import { countSavedChunks } from '../../linux/dm-snapshot.ts';
import { capacityBytes } from '../../linux/loop.ts';
import { Interrupted } from '../../volume/format/work-folder.ts';
import { openPlaintext, SnapshotDevices } from '../devices/layers/snapshot.ts';
import type { AgentNode } from '../node.ts';
import { openChunkStore } from './chunk-store.ts';
import {
  converse,
  viewRequestSchema,
  viewSocketIn,
  type Conversation,
  type ViewAnswer,
} from './view-protocol.ts';
import { writeOut } from './write-out.ts';

export async function serveViews(node: AgentNode): Promise<void> {
  const path = viewSocketIn(node.settings.runDir);
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  rmSync(path, { force: true });
  const server = createServer((socket) => {
    socket.on('error', () => undefined);
    const conversation = converse(socket);
    void holdView(node, conversation)
      .catch((error: unknown) => {
        const message = error instanceof Interrupted ? error.reason : messageOf(error);
        conversation.send({ state: 'failed', kind: error instanceof Problem ? error.kind : 'busy', message });
      })
      .finally(() => socket.end());
  });
  await once(server.listen(path).unref(), 'listening');
}

async function holdView(node: AgentNode, conversation: Conversation): Promise<void> {
  const answer = (message: ViewAnswer): void => conversation.send(message);
  const { holderId, pvName, subDir } = viewRequestSchema.parse(await conversation.receive());
  const seen = node.attachments.all().find((one) => one.holderId === holderId);
  if (!seen) return answer({ state: 'notMounted' });
  // A marker is a file on the share, so it may have been put beside another volume.
  if (seen.pvName !== pvName || seen.subDir !== subDir)
    throw new Problem('denied', `the marker in ${subDir} is another volume's`);
  const share = node.shareOf(seen);
  if (!share || !seen.loop) throw new Interrupted('the volume is being mounted or unmounted');

  await using store = await openChunkStore(capacityBytes(seen.loop));
  let devices: SnapshotDevices | undefined;
  await using _devices = { [Symbol.asyncDispose]: async () => devices?.[Symbol.asyncDispose]() };
  const { attachment, snapshot, signal, atMs } = await node.volumes.run(seen.id, async () => {
    const startedMs = Date.now();
    const written = await writeOut(node, share, seen);
    devices = new SnapshotDevices(node, written.attachment, 'view');
    return {
      ...written,
      ...(await devices.start(written.routerLabel, store)),
      signal: devices.signal,
      atMs: startedMs,
    };
  });
  await using plaintext = await openPlaintext(snapshot, attachment);
  log.info({ volume: seen.name }, 'holds a volume still for a backup');
  answer({ state: 'open', name: (plaintext ?? snapshot).name, atMs });

  const cancelled = once(signal, 'abort');
  while (!signal.aborted && (await Promise.race([conversation.receive(), cancelled])) !== undefined) {
    signal.throwIfAborted();
    if ((await countSavedChunks(snapshot.label)) === undefined)
      throw new Problem(
        'full',
        `the volume's pods overwrote more meanwhile than ${node.settings.requester.name} could keep (at most ${formatBytes((await store.stat()).size)}), or the volume has stopped: free space on that node's disk`,
      );
    answer({ state: 'whole' });
  }
  signal.throwIfAborted();
}
