import type { V1Pod } from '@kubernetes/client-node';
import { execa } from 'execa';
import { Problem } from '../base/errors.ts';
import { LOOPNAS } from '../base/names.ts';

export interface Pod {
  namespace: string;
  name: string;
  node: string;
  container: 'controller' | 'agent';
}

const CONTROLLER = 'loopnas-controller';

/** Finds the pods of loopnas with kubectl, which has the user's login whatever its kind. */
export class Cluster {
  readonly #flags: string[];

  constructor(flags: string[]) {
    this.#flags = flags;
  }

  async namespace(): Promise<string> {
    return (await this.#ask('config', 'view', '--minify', '-o', 'jsonpath={..namespace}')) || 'default';
  }

  /** Of several, the leader. */
  async findController(): Promise<Pod> {
    const [first, ...others] = await this.#findPods('controller');
    if (others.length === 0) return first;
    const holder = await this.#ask(
      '-n',
      first.namespace,
      'get',
      'lease',
      CONTROLLER,
      '-o',
      'jsonpath={.spec.holderIdentity}',
    );
    return others.find(({ node }) => holder.startsWith(`${node}_`)) ?? first;
  }

  async findAgent(node: string | undefined): Promise<Pod> {
    const pods = await this.#findPods('agent');
    const pod = node === undefined && pods.length === 1 ? pods[0] : pods.find((one) => one.node === node);
    if (pod) return pod;
    throw new Problem(
      'invalid',
      `give --on with a node that has an agent: ${pods.map((one) => one.node).join(', ')}`,
    );
  }

  execWords({ namespace, name, container }: Pod, command: string[], { hasInput = false } = {}): string[] {
    return [
      ...this.#flags,
      '-n',
      namespace,
      'exec',
      ...(hasInput ? ['-i'] : []),
      name,
      '-c',
      container,
      '--',
      ...command,
    ];
  }

  /** It does not search all namespaces, since any tenant could give a pod these labels. Only an admin makes the binding. */
  async #findPods(container: Pod['container']): Promise<[Pod, ...Pod[]]> {
    let pods = await this.#listPods(LOOPNAS, container);
    if (pods.length === 0) {
      const path = 'jsonpath={.subjects[0].namespace}';
      const namespace = await this.#ask(
        'get',
        'clusterrolebinding',
        CONTROLLER,
        '--ignore-not-found',
        '-o',
        path,
      );
      if (!namespace)
        throw new Problem('missing', 'loopnas is not installed in this cluster: check --context');
      if (namespace !== LOOPNAS) pods = await this.#listPods(namespace, container);
      if (pods.length === 0)
        throw new Problem('missing', `no ${container} is running: see \`kubectl -n ${namespace} get pods\``);
    }
    return pods as [Pod, ...Pod[]];
  }

  /** Those that are ready come first. */
  async #listPods(namespace: string, container: Pod['container']): Promise<Pod[]> {
    const labels = `app.kubernetes.io/name=${LOOPNAS},app.kubernetes.io/component=${container}`;
    const json = await this.#ask(
      'get',
      '--raw',
      `/api/v1/namespaces/${namespace}/pods?labelSelector=${labels}`,
    );
    const isReady = ({ status }: V1Pod): boolean =>
      Boolean(status?.conditions?.some((one) => one.type === 'Ready' && one.status === 'True'));
    return (JSON.parse(json) as { items: V1Pod[] }).items
      .filter(({ metadata, status }) => status?.phase === 'Running' && !metadata?.deletionTimestamp)
      .sort((a, b) => Number(isReady(b)) - Number(isReady(a)))
      .map(({ metadata, spec }) => ({
        namespace,
        name: metadata?.name ?? '',
        node: spec?.nodeName ?? '',
        container,
      }));
  }

  async #ask(...words: string[]): Promise<string> {
    const { failed, stdout, stderr, shortMessage } = await execa('kubectl', [...this.#flags, ...words], {
      reject: false,
    });
    if (failed) throw new Problem('unreachable', stderr || String(shortMessage));
    return stdout;
  }
}
