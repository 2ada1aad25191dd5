import { once } from 'node:events';
import { createServer, type Server, type ServerResponse } from 'node:http';
import { hasCode, Problem } from './errors.ts';
import { registry } from './metrics.ts';

type Route = (query: URLSearchParams, response: ServerResponse) => void;

/**
 * Serves /healthz, /readyz, /metrics and `routes`, all from memory. A dead share or API server does not
 * fail /healthz, since a restart would mend neither.
 */
export async function serveStatus(
  port: number,
  isReady: () => boolean,
  routes = new Map<string, Route>(),
): Promise<Server> {
  const server = createServer((request, response) => {
    const [path = '', query] = (request.url ?? '').split('?');
    const route = routes.get(path);
    if (route) route(new URLSearchParams(query), response);
    else if (path === '/metrics') {
      registry.metrics().then(
        (text) => response.writeHead(200, { 'content-type': registry.contentType }).end(text),
        () => response.writeHead(500).end(),
      );
    } else if (path === '/healthz' || (path === '/readyz' && isReady())) response.end('ok\n');
    else response.writeHead(path === '/readyz' ? 503 : 404).end();
  });
  try {
    await once(server.listen(port), 'listening');
  } catch (error) {
    if (!hasCode(error, 'EADDRINUSE')) throw error;
    throw new Problem('exists', `port ${port} is taken on this host: choose another with --http-port`);
  }
  return server;
}
