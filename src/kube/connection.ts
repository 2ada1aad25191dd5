// The only file that loads the Kubernetes library. It names the library's parts one by one, since the
// package's index would bring all that the package can do into the bundle.
import type { Agent } from 'node:http';
import { KubeConfig } from '@kubernetes/client-node/dist/config.js';
import type { ConfigurationOptions } from '@kubernetes/client-node/dist/gen/configuration.js';
import { IsomorphicFetchHttpLibrary } from '@kubernetes/client-node/dist/gen/http/isomorphic-fetch.js';
import {
  CoordinationV1Api,
  CoreV1Api,
  createConfiguration,
  CustomObjectsApi,
  Observable,
  ServerConfiguration,
  StorageV1Api,
  type RequestContext,
  type ResponseContext,
} from '@kubernetes/client-node/dist/gen/index.js';
import { ObjectSerializer } from '@kubernetes/client-node/dist/gen/models/ObjectSerializer.js';
import { Watch } from '@kubernetes/client-node/dist/watch.js';
import { messageOf, Problem } from '../base/errors.ts';
import { patientTimer } from '../base/time.ts';
import { ApiError, hasStatus, NoAnswer } from './errors.ts';

export interface Apis {
  core: CoreV1Api;
  storage: StorageV1Api;
  coordination: CoordinationV1Api;
  custom: CustomObjectsApi;
}

/** One call of a generated API. It must pass `options` on, since they carry the deadline. */
export type Call<T> = (apis: Apis, options: ConfigurationOptions) => Promise<T>;

export interface CallSettings {
  deadlineMs?: number;
  /** A custom resource has no strategic merge. */
  patch?: 'strategic-merge' | 'merge';
}

const DEADLINE_MS = 30_000;
/** A token is renewed minutes before it ends. */
const LOGIN_MS = 10_000;

/** The library's APIs, with what they lack: connections that are used again, deadlines, and short errors. */
export class Connection {
  readonly watcher: Watch;
  readonly #config = new KubeConfig();
  readonly #http = new IsomorphicFetchHttpLibrary();
  readonly #apis: Apis;
  #agent: Agent | undefined;
  #login: { agent: Agent; headers: [string, string][]; atMs: number } | undefined;

  constructor() {
    this.#config.loadFromDefault();
    const server = this.#config.getCurrentCluster()?.server;
    if (!server)
      throw new Problem(
        'missing',
        'the kubeconfig names no cluster: choose one with kubectl config use-context',
      );
    const configuration = createConfiguration({
      baseServer: new ServerConfiguration(server, {}),
      authMethods: {
        default: {
          getName: () => 'kubeconfig',
          applySecurityAuthentication: (request) => this.#logIn(request),
        },
      },
    });
    this.#apis = {
      core: new CoreV1Api(configuration),
      storage: new StorageV1Api(configuration),
      coordination: new CoordinationV1Api(configuration),
      custom: new CustomObjectsApi(configuration),
    };
    this.watcher = new Watch(this.#config);
  }

  async call<T>(
    call: Call<T>,
    { deadlineMs = DEADLINE_MS, patch = 'strategic-merge' }: CallSettings = {},
  ): Promise<T> {
    const deadline = new AbortController();
    using _timer = patientTimer(deadlineMs, () => deadline.abort());
    let label = '';
    const send = (request: RequestContext): Observable<ResponseContext> => {
      const method: string = request.getHttpMethod();
      label = `${method} ${new URL(request.getUrl()).pathname}`;
      request.setSignal(deadline.signal);
      // The library would call every patch a JSON patch.
      if (method === 'PATCH') request.setHeaderParam('Content-Type', `application/${patch}-patch+json`);
      return new Observable(this.#send(request, label));
    };
    try {
      return await call(this.#apis, { httpApi: { send } });
    } catch (error) {
      // The connections may be dead, or the certificates renewed.
      if (!(error instanceof ApiError) || hasStatus(error, 401)) this.#agent = this.#login = undefined;
      if (error instanceof ApiError || !label) throw error;
      const reason = deadline.signal.aborted ? `no answer in ${deadlineMs / 1000} s` : reasonOf(error);
      throw new NoAnswer(`asking the API server to ${label} failed: ${reason}`);
    }
  }

  /** Gives the JSON of a watch the shape that the generated APIs give, with a Date for each time. */
  revive(json: unknown, model: string): unknown {
    return ObjectSerializer.deserialize(json, model, '');
  }

  /** Refusals are caught here, because the library's own error spells out the whole body and all headers. */
  async #send(request: RequestContext, label: string): Promise<ResponseContext> {
    request.setHeaderParam('User-Agent', 'loopnas');
    // The API server is near, so compression would only cost time on both sides.
    request.setHeaderParam('Accept-Encoding', 'identity');
    const response = await this.#http.send(request).toPromise();
    const status = response.httpStatusCode;
    if (status < 300) return response;
    const body = await response.body.text();
    const message = /"message":\s*"((?:[^"\\]|\\.)*)"/.exec(body)?.[1]?.replaceAll('\\"', '"');
    throw new ApiError(
      status,
      `the API server answered ${label} with ${status}: ${message ?? body.slice(0, 200)}`,
    );
  }

  /** The library reads the certificates and makes an agent each time that it is asked, so it is asked seldom. */
  async #logIn(request: RequestContext): Promise<void> {
    if (!this.#login || performance.now() - this.#login.atMs >= LOGIN_MS) {
      const { agent, headers } = await this.#config.applyToFetchOptions({});
      this.#agent ??= Object.assign(agent as Agent, { keepAlive: true, maxSockets: 8 });
      const entries = [...(headers as Iterable<[string, string]>)];
      this.#login = { agent: this.#agent, headers: entries, atMs: performance.now() };
    }
    request.setAgent(this.#login.agent);
    for (const [name, value] of this.#login.headers) request.setHeaderParam(name, value);
  }
}

function reasonOf(error: unknown): string {
  // The parser's message quotes the answer, which may be a Secret.
  if (error instanceof SyntaxError) return 'the answer is not JSON';
  return messageOf(error).replace(/^request to \S+ failed, reason: /, '');
}
