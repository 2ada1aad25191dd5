// The real controller in the test's own process, on a local folder, with a clock that the test moves.
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { pipeline } from 'node:stream';
import { vi } from 'vitest';
import { log } from '../../src/base/log.ts';
import { Controller } from '../../src/controller/controller.ts';
import { KubeClient } from '../../src/kube/client.ts';
import { Events } from '../../src/kube/events.ts';
import { LocalStore } from '../../src/share/local-store.ts';
import { parseSource } from '../../src/share/source.ts';
import { newRequester } from '../../src/volume/fencing/lock.ts';
import { runPath } from '../lab/host/paths.ts';
import { waitFor } from '../lab/index.ts';
import { API_SOCKET } from '../support/api.ts';
import { makeClass } from '../support/storage.ts';

const DAY_MS = 86_400_000;
const server = { source: '//nas/local', shareDir: runPath('local-share') };

/** A class on that folder, with the usual trash. */
export const makeLocalClass = (parameters = {}) =>
  makeClass({ secretName: undefined, keepDeleted: undefined, ...parameters }, { server });

let uses = 0;

/** Waits until the controller is off the store, since work that a jump interrupts would plan its next step for too late. */
export async function skipDays(days) {
  await waitFor('the controller to rest', () => uses === 0 && vi.setSystemTime(Date.now() + days * DAY_MS));
}

/** Its clock starts at noon, years behind the API server's. Returns the function that stops it. */
export async function startController() {
  vi.useFakeTimers({ toFake: ['Date'], now: new Date('2020-01-01T12:00Z'), shouldAdvanceTime: true });
  // The Kubernetes library cannot use a Unix socket, and the API server's own port is in the lab's network.
  const bridge = createServer((socket) => pipeline(socket, connect(API_SOCKET), socket, () => undefined));
  await once(bridge.listen(0, '127.0.0.1').unref(), 'listening');
  const cluster = { server: `http://127.0.0.1:${bridge.address().port}`, 'insecure-skip-tls-verify': true };
  const kubeconfig = {
    clusters: [{ name: 'lab', cluster }],
    users: [{ name: 'lab' }],
    contexts: [{ name: 'lab', context: { cluster: 'lab', user: 'lab' } }],
    'current-context': 'lab',
  };
  writeFileSync(runPath('bridge.kubeconfig'), JSON.stringify(kubeconfig));
  vi.stubEnv('KUBECONFIG', runPath('bridge.kubeconfig'));

  mkdirSync(server.shareDir, { recursive: true });
  const local = new LocalStore(parseSource(server.source), server.shareDir);
  const store = { use: (...args) => (uses++, local.use(...args).finally(() => uses--)) };
  log.level = 'warn';
  const client = new KubeClient();
  const controller = new Controller({
    client,
    events: new Events(client),
    store,
    requester: newRequester('test'),
  });
  const stop = new AbortController();
  const running = controller.run(undefined, stop.signal);
  return async () => {
    stop.abort();
    await running;
  };
}
