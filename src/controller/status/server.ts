// Serves the page and its data on a Unix socket. It is HTTP/2, so that one `kubectl exec` carries all requests.
import { once } from 'node:events';
import { readFile, rm } from 'node:fs/promises';
import { createServer, type Http2Server, type Http2ServerRequest } from 'node:http2';
import { join } from 'node:path';
import { isProblem, messageOf, Problem } from '../../base/errors.ts';
import type { StatusBoard } from './board.ts';

const FILES = new Map([
  ['/', { name: 'index.html', type: 'text/html; charset=utf-8' }],
  ['/page.js', { name: 'page.js', type: 'text/javascript; charset=utf-8' }],
  ['/page.css', { name: 'page.css', type: 'text/css; charset=utf-8' }],
  ['/icon.svg', { name: 'icon.svg', type: 'image/svg+xml' }],
]);

export async function serveBoard(board: StatusBoard, socket: string, pageDir: string): Promise<Http2Server> {
  const server = createServer((request, response) => {
    answer(board, pageDir, request).then(
      ({ type, body }) => response.writeHead(200, { 'content-type': type }).end(body),
      (error: unknown) =>
        response
          .writeHead(isProblem(error, 'missing') ? 404 : 503, { 'content-type': 'text/plain; charset=utf-8' })
          .end(messageOf(error)),
    );
  });
  await rm(socket, { force: true });
  await once(server.listen(socket), 'listening');
  return server;
}

async function answer(
  board: StatusBoard,
  pageDir: string,
  { url }: Http2ServerRequest,
): Promise<{ type: string; body: string | Buffer }> {
  const { pathname, searchParams } = new URL(url, 'http://controller');
  const file = FILES.get(pathname);
  if (file) return { type: file.type, body: await readFile(join(pageDir, file.name)) };
  const [isArrival, pvName] = [searchParams.has('arrival'), searchParams.get('pv') ?? ''];
  const read = new Map<string, () => Promise<unknown>>([
    ['/api/status', () => board.status(isArrival)],
    ['/api/volume', () => board.detail(pvName)],
    ['/api/backups', () => board.backups(pvName, isArrival)],
  ]).get(pathname);
  if (!read) throw new Problem('missing', 'there is no such page');
  return { type: 'application/json', body: JSON.stringify(await read()) };
}
