import { createHash, createPrivateKey, generateKeyPairSync, type KeyObject } from 'node:crypto';
import { EventEmitter } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import type { ServerResponse } from 'node:http';
import { log } from '../../base/log.ts';
import {
  HOLD_MS,
  SIGNATURE_HEADER,
  signStatus,
  type AgentStatus,
  type StoppedVolume,
} from './stop-report.ts';

/** The agent's end of the status endpoint. It answers from memory, so a dead share cannot delay it. */
export class StatusReporter {
  readonly #key: KeyObject | undefined;
  readonly #changes = new EventEmitter().setMaxListeners(0);
  #status = statusOf([]);

  /** With no key, as outside a pod, the answers are unsigned and no controller acts on them. */
  constructor(key: KeyObject | undefined) {
    this.#key = key;
  }

  report(stopped: StoppedVolume[]): void {
    const status = statusOf(stopped);
    if (status.revision === this.#status.revision) return;
    this.#status = status;
    log[stopped.length > 0 ? 'warn' : 'info']({ stopped }, 'stopped volumes');
    this.#changes.emit('change');
  }

  /** One who knows the present revision is kept waiting for the next, and so hears of a stop at once. */
  answer(query: URLSearchParams, response: ServerResponse): void {
    if (query.get('known') !== this.#status.revision) return this.send(this.#status, query, response);
    const stopWaiting = (): void => {
      clearTimeout(timer);
      this.#changes.off('change', send);
    };
    const send = (): void => {
      stopWaiting();
      this.send(this.#status, query, response);
    };
    const timer = setTimeout(send, HOLD_MS);
    this.#changes.on('change', send);
    response.on('close', stopWaiting);
  }

  send(answer: object, query: URLSearchParams, response: ServerResponse): void {
    const body = `${JSON.stringify(answer)}\n`;
    const challenge = query.get('challenge');
    if (this.#key && challenge) response.setHeader(SIGNATURE_HEADER, signStatus(this.#key, challenge, body));
    response.writeHead(200, { 'content-type': 'application/json' }).end(body);
  }
}

/** Undefined if the file is missing or damaged. */
export function readStatusKey(path: string): KeyObject | undefined {
  try {
    return createPrivateKey(readFileSync(path));
  } catch {
    return undefined;
  }
}

/** Keeps a key that is there, since the kubelet may run an init container again while the agent uses that key. */
export function ensureStatusKey(path: string): KeyObject {
  const existing = readStatusKey(path);
  if (existing) return existing;
  const { privateKey } = generateKeyPairSync('ed25519');
  writeFileSync(path, privateKey.export({ type: 'pkcs8', format: 'pem' }), { mode: 0o600 });
  return privateKey;
}

/** The revision is a hash and not a count, so that it stays true through a restart of the agent. */
function statusOf(stopped: StoppedVolume[]): AgentStatus {
  return { revision: createHash('sha256').update(JSON.stringify(stopped)).digest('base64url'), stopped };
}
