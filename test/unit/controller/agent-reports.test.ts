import { createPublicKey, generateKeyPairSync } from 'node:crypto';
import { mkdtempSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { expect, onTestFinished, test, vi } from 'vitest';
import { ensureStatusKey, readStatusKey, StatusReporter } from '../../../src/agent/health/reporter.ts';
import { formatPublicKey, STATUS_PATH } from '../../../src/agent/health/stop-report.ts';
import { serveStatus } from '../../../src/base/http.ts';
import { log } from '../../../src/base/log.ts';
import { registry } from '../../../src/base/metrics.ts';
import { followAgentReports } from '../../../src/controller/healing/agent-reports.ts';
import { askAgent } from '../../../src/controller/healing/ask-agent.ts';
import { fakeApiServer, reply } from '../kube/api-server.ts';

log.level = 'silent';

const STOPPED = [
  { holderId: 'id', cause: 'full', message: 'für "x"\n', users: [{ podUid: 'uid', volumeName: 'pv' }] },
];
const newKey = () => generateKeyPairSync('ed25519').privateKey;
const soon = (check) => vi.waitFor(check, { timeout: 9000 });
const unheard = async () => (await registry.getSingleMetric('loopnas_agents_unheard').get()).values[0].value;

/** An agent's endpoint. A test can replace its `answer`, to play whatever else may have the port. */
async function startAgent() {
  const key = newKey();
  const reporter = new StatusReporter(key);
  const agent = { key, reporter, asked: 0, answer: reporter.answer.bind(reporter) };
  const route = (query, response) => (agent.asked++, agent.answer(query, response));
  const server = await serveStatus(0, () => true, new Map([[STATUS_PATH, route]]));
  onTestFinished(() => server.close().closeAllConnections());
  return Object.assign(agent, { port: server.address().port });
}

const podOf = (nodeName, { port, key }) => ({
  metadata: {
    uid: nodeName,
    labels: { 'app.kubernetes.io/name': 'loopnas', 'app.kubernetes.io/component': 'agent' },
  },
  spec: { nodeName, containers: [{ name: 'agent', ports: [{ name: 'http', containerPort: port }] }] },
  status: {
    phase: 'Running',
    podIP: '127.0.0.1',
    initContainerStatuses: key && [
      { name: 'make-key', state: { terminated: { message: formatPublicKey(key) } } },
    ],
  },
});

async function startListening(items) {
  let watch;
  const { client } = await fakeApiServer(({ query }, response) =>
    query.watch ? (watch = response) : reply(response, { metadata: { resourceVersion: '1' }, items }),
  );
  await client.connect();
  const reports = {};
  const stop = new AbortController();
  const done = followAgentReports(
    client,
    'loopnas',
    (node, stopped) => (reports[node] = stopped),
    stop.signal,
  );
  onTestFinished(() => (stop.abort(), done));
  await soon(() => expect(watch).toBeDefined());
  return { reports, send: (type, object) => watch.write(`${JSON.stringify({ type, object })}\n`) };
}

test('a stop is heard at once, though another agent is silent and a third is of an earlier release', async () => {
  const [silent, old, agent] = await Promise.all([startAgent(), startAgent(), startAgent()]);
  silent.answer = () => undefined;
  const pods = [podOf('silent', silent), podOf('old', { port: old.port }), podOf('node', agent)];
  const { reports, send } = await startListening(pods);
  await soon(() => expect(agent.asked).toBe(2));
  expect(reports).toEqual({ node: [] });
  agent.reporter.report(STOPPED);
  await soon(() => expect(reports).toEqual({ node: STOPPED }));
  expect([old.asked, await unheard()]).toEqual([0, 1]);

  for (const pod of pods) send('DELETED', pod);
  await soon(() => expect(reports.node).toEqual([]));
  expect(await unheard()).toBe(0);
});

test("an agent's word lapses while it cannot be heard, and counts again with its pod's new key", async () => {
  const agent = await startAgent();
  agent.reporter.report(STOPPED);
  const { reports, send } = await startListening([podOf('node', agent)]);
  await soon(() => expect(agent.asked).toBe(2));
  expect(reports.node).toEqual(STOPPED);

  const key = newKey();
  const successor = new StatusReporter(key);
  agent.answer = successor.answer.bind(successor);
  const last = [{ ...STOPPED[0], cause: 'write' }];
  agent.reporter.report(last);
  await soon(() => expect(agent.asked).toBeGreaterThan(3));
  expect(reports.node).toEqual(last);
  const now = performance.now.bind(performance);
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + 60_000);
  onTestFinished(() => clock.mockRestore());
  await soon(() => expect(reports.node).toEqual([]));
  expect(await unheard()).toBe(1);

  successor.report(STOPPED);
  send('MODIFIED', podOf('node', { ...agent, key }));
  await soon(() => expect(reports.node).toEqual(STOPPED));
  expect(await unheard()).toBe(0);
});

test.for([
  ['has no signature', 'not signed', () => (query, response) => new StatusReporter().answer(query, response)],
  [
    "is another agent's",
    'not signed',
    () => (query, response) => new StatusReporter(newKey()).answer(query, response),
  ],
  [
    'was for another challenge',
    'not signed',
    ({ reporter }) =>
      (_, response) =>
        reporter.answer(new URLSearchParams({ challenge: 'earlier' }), response),
  ],
  [
    'was changed on the way',
    'not signed',
    ({ reporter }) =>
      (query, response) => {
        const end = response.end.bind(response);
        response.end = (body) => end(body.replace('[]', JSON.stringify(STOPPED)));
        reporter.answer(query, response);
      },
  ],
  ['is a redirect', 'status 302', () => (_, response) => response.writeHead(302, { location: '/' }).end()],
  ['has no end', 'too long', () => (_, response) => response.write(Buffer.alloc(2 * 1024 ** 2))],
  ['breaks off', 'aborted', () => (_, response) => response.write('{', () => response.destroy())],
])('an answer that %s is refused', async ([, reason, answerOf]) => {
  const agent = await startAgent();
  agent.answer = answerOf(agent);
  const endpoint = { host: '127.0.0.1', port: agent.port, key: createPublicKey(agent.key) };
  await expect(askAgent(endpoint, undefined, new AbortController().signal)).rejects.toThrow(reason);
});

test('a key is private, is kept when its container runs again, and is replaced if it is damaged', () => {
  const folder = mkdtempSync(`${tmpdir()}/loopnas-key-`);
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const path = `${folder}/key`;
  const key = ensureStatusKey(path);
  expect(statSync(path).mode & 0o777).toBe(0o600);
  expect(ensureStatusKey(path).equals(key)).toBe(true);
  writeFileSync(path, '');
  expect(readStatusKey(path)).toBeUndefined();
  expect(ensureStatusKey(path).equals(readStatusKey(path))).toBe(true);
});
