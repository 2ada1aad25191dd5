import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { text } from 'node:stream/consumers';
import { onTestFinished, vi } from 'vitest';
import { KubeClient } from '../../../src/kube/client.ts';

export const TOKEN = 'token-of-the-test';

export const reply = (response, body, status = 200) =>
  response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));

/** A real client of a server on loopback, which notes each request and leaves the answer to `handle`. */
export async function fakeApiServer(handle) {
  const requests = [];
  const server = createServer(async (incoming, response) => {
    const { pathname: path, searchParams } = new URL(incoming.url, 'http://test');
    const { method, headers, socket } = incoming;
    const query = Object.fromEntries(searchParams);
    const request = { method, path, query, headers, port: socket.remotePort, body: await text(incoming) };
    requests.push(request);
    handle(request, response);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const folder = mkdtempSync(`${tmpdir()}/loopnas-kube-`);
  const cluster = { server: `http://127.0.0.1:${server.address().port}`, 'insecure-skip-tls-verify': true };
  const config = {
    clusters: [{ name: 'c', cluster }],
    users: [{ name: 'u', user: { token: TOKEN } }],
    contexts: [{ name: 'x', context: { cluster: 'c', user: 'u' } }],
    'current-context': 'x',
  };
  writeFileSync(`${folder}/config`, JSON.stringify(config));
  vi.stubEnv('KUBECONFIG', `${folder}/config`);
  onTestFinished(() => {
    server.close().closeAllConnections();
    rmSync(folder, { recursive: true });
  });
  return { client: new KubeClient(), requests };
}
