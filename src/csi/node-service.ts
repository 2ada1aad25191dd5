import { isAbsolute } from 'node:path';
import * as z from 'zod';
import { expand } from '../agent/calls/expand.ts';
import { resolveTarget } from '../agent/calls/target.ts';
import { readUsage } from '../agent/calls/usage.ts';
import type { HealthMonitor } from '../agent/health/monitor.ts';
import type { AgentNode } from '../agent/node.ts';
import { Problem } from '../base/errors.ts';
import { withDeadline } from '../base/time.ts';
import { mountAt, readMountTable } from '../linux/mount-table.ts';
import { imageSize } from '../volume/format/size.ts';
import * as field from './fields.ts';
import * as mounts from './node-mounts.ts';
import { InFlight, method, rpcCapabilities, type Service } from './rpc.ts';
import { Stages } from './stages.ts';

const statsRequest = z.object({ volumeId: field.identifier, volumePath: field.path });
const expandRequest = statsRequest.extend({ capacityRange: field.capacityRange.nullish() });

export function nodeService(node: AgentNode, health: HealthMonitor): Service {
  const stages = new Stages(node.settings.runDir);
  const inFlight = new InFlight();

  // Pods that share a volume start together, so their calls wait for each other instead of being turned away.
  const guarded = <S extends z.ZodType<{ volumeId: string; targetPath?: string }>>(
    schema: S,
    handle: (call: mounts.NodeCall, request: z.output<S>) => Promise<object | void>,
  ): Service['methods'][string] =>
    method(schema, (request) =>
      withDeadline(node.settings.deadlineMs, (progress) =>
        inFlight.run(`${request.volumeId} ${request.targetPath ?? ''}`, () =>
          stages.turns.run(request.volumeId, () => handle({ node, stages, progress }, request)),
        ),
      ),
    );

  return {
    name: 'csi.v1.Node',
    methods: {
      NodeGetInfo: () => ({ nodeId: node.settings.requester.name }),
      NodeGetCapabilities: () =>
        rpcCapabilities(
          'STAGE_UNSTAGE_VOLUME',
          'GET_VOLUME_STATS',
          'EXPAND_VOLUME',
          'VOLUME_CONDITION',
          'SINGLE_NODE_MULTI_WRITER',
          'VOLUME_MOUNT_GROUP',
        ),
      NodeStageVolume: guarded(mounts.stageRequest, mounts.stageVolume),
      NodeUnstageVolume: guarded(mounts.unstageRequest, mounts.unstageVolume),
      NodePublishVolume: guarded(mounts.publishRequest, mounts.publishVolume),
      NodeUnpublishVolume: guarded(mounts.unpublishRequest, mounts.unpublishVolume),
      NodeExpandVolume: guarded(expandRequest, expandVolume),
      NodeGetVolumeStats: method(statsRequest, async (request) => {
        const { bytes, inodes, condition } = await readUsage(
          node,
          health,
          mountPathOf(node, stages, request),
        );
        return {
          usage: [bytes && { ...bytes, unit: 'BYTES' }, inodes && { ...inodes, unit: 'INODES' }].filter(
            Boolean,
          ),
          volumeCondition: { abnormal: condition.state !== 'healthy', message: condition.message },
        };
      }),
    },
  };
}

async function expandVolume(
  { node, stages, progress }: mounts.NodeCall,
  request: z.infer<typeof expandRequest>,
): Promise<object> {
  const path = mountPathOf(node, stages, request);
  const { capacityRange } = request;
  const requiredBytes = capacityRange?.requiredBytes ?? 0;
  const stage = stages.get(path);
  if (stage && !stage.mountPath) return { capacityBytes: requiredBytes };
  if (capacityRange?.limitBytes) field.requireInRange(imageSize(requiredBytes, undefined), capacityRange);
  return { capacityBytes: await expand(node, path, requiredBytes, progress) };
}

/**
 * The caller may name the volume by where it is staged or by where it is published. For a raw block
 * volume, the kubelet names a bind mount of its own.
 */
function mountPathOf(
  node: AgentNode,
  stages: Stages,
  { volumeId, volumePath }: z.infer<typeof statsRequest>,
): string {
  const path = isAbsolute(volumePath) ? resolveTarget(volumePath) : '';
  const attachmentAt = (place = ''): string | undefined => {
    const mount = mountAt(readMountTable(), place);
    return mount && node.attachments.behind(mount)?.id;
  };
  for (const stage of stages.all().filter((candidate) => candidate.volumeId === volumeId)) {
    if (stage.stagingPath === path) return stage.mountPath ?? path;
    if (stage.targets.includes(path)) return path;
    const found = attachmentAt(path);
    if (found && [stage.mountPath, ...stage.targets].some((own) => attachmentAt(own) === found)) return path;
  }
  throw new Problem('missing', 'that volume is neither staged nor published at volume_path');
}
