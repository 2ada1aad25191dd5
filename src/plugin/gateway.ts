// Stands between a browser and the controller, on the user's own machine.
import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { connect, type ClientHttp2Session, type IncomingHttpHeaders } from 'node:http2';
import type { AddressInfo } from 'node:net';
import type { Duplex } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { messageOf } from '../base/errors.ts';

const HEADERS = {
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
  'cross-origin-resource-policy': 'same-origin',
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'no-referrer',
  'cache-control': 'no-store',
};
const TEXT = 'text/plain; charset=utf-8';
/** A node that has lost power closes no connection. */
const PING_MS = 15_000;

/** `open` gives a stream to the controller's socket. It is called again whenever that has ended. */
export async function startGateway(
  open: () => Promise<Duplex>,
  port: number,
): Promise<{ server: Server; address: string }> {
  let current: Promise<ClientHttp2Session> | undefined;
  const forget = (): void => (current = undefined);
  const session = (): Promise<ClientHttp2Session> => {
    if (!current) (current = open().then(startSession)).then((one) => one.once('close', forget), forget);
    return current;
  };
  const server = createServer((request, response) => {
    const refusal = findRefusal(request);
    if (refusal) return send(response, 403, TEXT, refusal);
    session()
      .then((one) => forward(one, request, response))
      .catch((error: unknown) => send(response, 502, TEXT, messageOf(error)));
  });
  await once(server.listen(port, '127.0.0.1'), 'listening');
  return { server, address: `http://127.0.0.1:${(server.address() as AddressInfo).port}/` };
}

/** Another site can send a browser here, also under a name of its own that it points at this machine. */
function findRefusal({ method, url = '', headers }: IncomingMessage): string | undefined {
  if (method !== 'GET') return 'this page only reads';
  if (!/^(127\.0\.0\.1|localhost)(:\d+)?$/.test(headers.host ?? ''))
    return 'open this page as 127.0.0.1 or localhost';
  const isForeign = !['same-origin', 'none', undefined].includes(headers['sec-fetch-site']);
  return isForeign && url !== '/' ? 'other sites may not read this page' : undefined;
}

function startSession(stream: Duplex): ClientHttp2Session {
  // Each request reports the same error.
  const session = connect('http://controller', { createConnection: () => stream }).on(
    'error',
    () => undefined,
  );
  let hasAnswered = true;
  const timer = setInterval(() => {
    if (!hasAnswered) return session.destroy(new Error('the controller does not answer'));
    hasAnswered = false;
    if (!session.destroyed) session.ping(() => (hasAnswered = true));
  }, PING_MS);
  return session.once('close', () => (clearInterval(timer), stream.destroy()));
}

async function forward(
  session: ClientHttp2Session,
  { url }: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const request = session.request({ ':path': url });
  let headers: IncomingHttpHeaders = {};
  const body = await buffer(request.once('response', (given) => (headers = given)));
  if (!headers[':status']) throw new Error('the controller has gone');
  send(response, Number(headers[':status']), headers['content-type'] ?? TEXT, body);
}

function send(response: ServerResponse, status: number, type: string, body: string | Buffer): void {
  response.writeHead(status, { ...HEADERS, 'content-type': type }).end(body);
}
