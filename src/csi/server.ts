import { chmodSync, lstatSync, mkdirSync, rmSync } from 'node:fs';
import { dirname, isAbsolute } from 'node:path';
import { promisify } from 'node:util';
import {
  Server,
  ServerCredentials,
  status,
  type handleUnaryCall,
  type ServiceDefinition,
} from '@grpc/grpc-js';
import { fromJSON } from '@grpc/proto-loader';
import protobuf from 'protobufjs';
import { messageOf, Problem } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { quote } from '../base/text.ts';
import csiProto from './csi.proto';
import registrationProto from './registration.proto';
import { statusOf, type Service } from './rpc.ts';

/** Reads `unix:///path` or `/path`. The calls carry passwords and no authentication, so there is no TCP. */
export function parseEndpoint(endpoint: string): string {
  const path = endpoint.replace(/^unix:(\/\/)?/, '');
  if (isAbsolute(path)) return path;
  throw new Problem('invalid', `--csi-endpoint is ${quote(endpoint)}: write it as unix:///path/to/csi.sock`);
}

/** Serves `services` on a root-only socket. */
export async function serve(socketPath: string, services: Service[]): Promise<Server> {
  const server = new Server();
  for (const { name, methods } of services) {
    const handlers = Object.entries(methods).map(
      ([method, handle]) => [method, adapt(method, handle)] as const,
    );
    server.addService(definitionOf(name), Object.fromEntries(handlers));
  }
  mkdirSync(dirname(socketPath), { recursive: true, mode: 0o750 });
  if (lstatSync(socketPath, { throwIfNoEntry: false })?.isSocket()) rmSync(socketPath);
  await promisify(server.bindAsync.bind(server))(`unix://${socketPath}`, ServerCredentials.createInsecure());
  chmodSync(socketPath, 0o600);
  return server;
}

let definitions: Record<string, unknown> | undefined;

function definitionOf(service: string): ServiceDefinition {
  if (!definitions) {
    const root = new protobuf.Root();
    for (const text of [csiProto, registrationProto]) protobuf.parse(text, root);
    definitions = fromJSON(root.toJSON(), { longs: Number, enums: String, defaults: true });
  }
  return definitions[service] as ServiceDefinition;
}

function adapt(method: string, handle: Service['methods'][string]): handleUnaryCall<unknown, object> {
  const answer = async (request: unknown): Promise<object> => (await handle(request)) ?? {};
  return ({ request }, respond) => {
    answer(request).then(
      (response) => respond(null, response),
      (error: unknown) => {
        const code = statusOf(error);
        log.warn(
          {
            call: method,
            code: status[code],
            ...(code === status.INTERNAL && { stack: (error as Error).stack }),
          },
          messageOf(error),
        );
        respond({ code, details: messageOf(error) });
      },
    );
  };
}
