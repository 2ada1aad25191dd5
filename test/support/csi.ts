// A CSI client for a socket on a node.
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { promisify } from 'node:util';
import { credentials, loadPackageDefinition } from '@grpc/grpc-js';
import { fromJSON } from '@grpc/proto-loader';
import protobuf from 'protobufjs';
import { exec } from '../lab/index.ts';
import { newTarget, sh } from './nodes.ts';
import { login, unique } from './storage.ts';

const proto = protobuf.parse(readFileSync(new URL('../../src/csi/csi.proto', import.meta.url), 'utf8'));
const { v1 } = loadPackageDefinition(
  fromJSON(proto.root.toJSON(), { longs: Number, enums: String, defaults: true }),
).csi;
const clients = new Map();

export const capabilityOf = (mode = 'SINGLE_NODE_MULTI_WRITER', mount = {}) => ({
  mount,
  accessMode: { mode },
});

export function csiOf(node, socket = '/var/lib/kubelet/plugins/loopnas/csi.sock') {
  const key = `${node} ${socket}`;
  if (!clients.has(key)) clients.set(key, connect(node, socket));
  return clients.get(key);
}

function connect(node, socket) {
  const local = `${tmpdir()}/${unique('loopnas-csi')}.sock`;
  const relay = (connection) => {
    const remote = exec(node, ['socat', '-', `UNIX-CONNECT:${socket}`], { reject: false, buffer: false });
    connection.on('error', () => undefined).pipe(remote.stdin);
    remote.stdout.pipe(connection);
  };
  createServer(relay).listen(local).unref();
  const client = {};
  for (const Service of [v1.Identity, v1.Controller, v1.Node]) {
    const stub = new Service(`unix://${local}`, credentials.createInsecure(), {
      'grpc.max_reconnect_backoff_ms': 2000,
    });
    for (const name of Object.keys(Service.service))
      client[name] = (request = {}) => promisify(stub[name].bind(stub))(request);
  }
  return { ...client, use: (volume, settings) => use(client, node, volume, settings) };
}

/** Stages and publishes a volume as the kubelet would. */
async function use(
  client,
  node,
  { pv, options, volumeId = pv.metadata.name },
  { capability = undefined, readonly = false, secrets = login } = {},
) {
  const isBlock = pv?.spec.volumeMode === 'Block';
  const volumeCapability =
    capability ?? (isBlock ? { block: {}, accessMode: { mode: 'SINGLE_NODE_WRITER' } } : capabilityOf());
  const [stagingTargetPath, path] = [newTarget(), newTarget()];
  const request = {
    volumeId,
    stagingTargetPath,
    targetPath: path,
    volumeCapability,
    volumeContext: options,
    readonly,
  };
  await sh(node, 'mkdir -p "$1"', stagingTargetPath);
  await client.NodeStageVolume({ ...request, secrets });
  await client.NodePublishVolume(request);
  return {
    path,
    request,
    publish: () => client.NodePublishVolume(request),
    unpublish: () => client.NodeUnpublishVolume(request),
    stats: () => client.NodeGetVolumeStats({ volumeId, volumePath: path }),
    async end() {
      await client.NodeUnpublishVolume(request);
      await client.NodeUnstageVolume(request);
    },
  };
}
