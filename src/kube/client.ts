import { once } from 'node:events';
import { existsSync } from 'node:fs';
import * as http from 'node:http';
import * as https from 'node:https';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
// The package's index would load every generated API, which doubles the controller's memory.
import { KubeConfig } from '@kubernetes/client-node/dist/config.js';
import { Problem } from '../base/errors.ts';
import { SNAPSHOT_GROUP } from './paths.ts';

const DEADLINE_MS = 30_000;
/** A token is renewed minutes before it ends. */
const LOGIN_MS = 10_000;
const SERVICE_ACCOUNT_TOKEN = '/var/run/secrets/kubernetes.io/serviceaccount/token';

export class ApiError extends Error {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

export function hasStatus(error: unknown, ...statuses: number[]): boolean {
  return error instanceof ApiError && statuses.includes(error.status);
}

/** Whether this process has been told of a cluster. The library would fall back on localhost. */
export function hasCluster(): boolean {
  return (
    Boolean(process.env.KUBECONFIG) ||
    [SERVICE_ACCOUNT_TOKEN, join(homedir(), '.kube', 'config')].some((path) => existsSync(path))
  );
}

/** Requests to the API server. Unlike the library's own, they reuse connections and have a deadline. */
export class KubeClient {
  readonly config = new KubeConfig();
  #agent: http.Agent | undefined;
  #login: { options: https.RequestOptions; atMs: number } | undefined;

  constructor() {
    if (!hasCluster())
      throw new Problem(
        'missing',
        "no cluster is configured: run this in the controller's pod, or set KUBECONFIG",
      );
    this.config.loadFromDefault();
  }

  /** Undefined if there is no such object. */
  async get<T>(path: string, deadlineMs?: number): Promise<T | undefined> {
    try {
      return await this.request<T>('GET', path, undefined, deadlineMs);
    } catch (error) {
      if (hasStatus(error, 404)) return undefined;
      throw error;
    }
  }

  /** A PATCH is a strategic merge, or for a custom resource, which has none, a plain one. */
  async request<T>(method: string, path: string, body?: object, deadlineMs = DEADLINE_MS): Promise<T> {
    // AbortSignal.timeout would go off for each request that is long done, too.
    const deadline = new AbortController();
    const timer = setTimeout(() => deadline.abort(), deadlineMs);
    try {
      return JSON.parse(await this.#send(method, path, body, deadline.signal, text)) as T;
    } finally {
      clearTimeout(timer);
    }
  }

  /** Gives each line of an answer as it comes, until the server ends it or `signal` does. */
  readLines(path: string, onLine: (line: string) => void, signal: AbortSignal): Promise<void> {
    return this.#send('GET', path, undefined, signal, async (response) => {
      for await (const line of createInterface(response)) onLine(line);
    });
  }

  async #send<T>(
    method: string,
    path: string,
    body: object | undefined,
    signal: AbortSignal,
    read: (response: http.IncomingMessage) => Promise<T>,
  ): Promise<T> {
    const url = new URL(`${this.config.getCurrentCluster()?.server ?? ''}${path}`);
    const payload = body ? JSON.stringify(body) : '';
    const merge = path.startsWith(`/apis/${SNAPSHOT_GROUP}/`) ? 'merge' : 'strategic-merge';
    const login = await this.#loginOptions();
    const request = (url.protocol === 'http:' ? http : https).request(url, {
      ...login,
      method,
      signal,
      headers: {
        ...(login.headers as http.OutgoingHttpHeaders),
        // Node would send the body of a DELETE with no length.
        'content-length': Buffer.byteLength(payload),
        'content-type': method === 'PATCH' ? `application/${merge}-patch+json` : 'application/json',
      },
    });
    request.end(payload);
    try {
      const [response] = (await once(request, 'response')) as [http.IncomingMessage];
      request.on('error', () => undefined); // the body reports it
      const status = response.statusCode ?? 0;
      if (status >= 300) throw apiError(`${method} ${url.pathname}`, status, await text(response));
      return await read(response);
    } catch (error) {
      // The connections may be dead, or the certificates renewed.
      if (!(error instanceof ApiError) || error.status === 401) this.#agent = this.#login = undefined;
      throw error;
    }
  }

  /** The library reads the certificates and makes an agent each time that it is asked. */
  async #loginOptions(): Promise<https.RequestOptions> {
    if (this.#login && performance.now() - this.#login.atMs < LOGIN_MS) return this.#login.options;
    const options: https.RequestOptions = { headers: { 'user-agent': 'loopnas' } };
    await this.config.applyToHTTPSOptions(options);
    this.#agent ??= Object.assign(options.agent as http.Agent, { keepAlive: true, maxFreeSockets: 8 });
    this.#login = { options: { ...options, agent: this.#agent }, atMs: performance.now() };
    return this.#login.options;
  }
}

function apiError(request: string, status: number, body: string): ApiError {
  const message = /"message":\s*"((?:[^"\\]|\\.)*)"/.exec(body)?.[1]?.replaceAll('\\"', '"');
  return new ApiError(
    status,
    `the API server answered ${request} with ${status}: ${message ?? body.slice(0, 200)}`,
  );
}
