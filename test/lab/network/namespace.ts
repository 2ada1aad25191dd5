import { existsSync } from 'node:fs';
import { execa, type Options, type ResultPromise } from 'execa';
import { clientsDir } from '../artefacts/clients.ts';
import { digest } from '../host/files.ts';
import { defaultLabDir, kubeconfigPath, labDir, labName, runPath } from '../host/paths.ts';

/** Each lab has a namespace of its own, so all can use the same addresses. */
export const namespaceName = ['loopnas-lab', labDir !== defaultLabDir && digest(labDir), labName]
  .filter(Boolean)
  .join('-');

export const namespaceFile = `/run/netns/${namespaceName}`;

/** Unlike `ip netns exec`, nsenter keeps our mounts, so a daemon pins no private copy of them. */
export function namespaced(argv: readonly string[]): string[] {
  return ['nsenter', `--net=${namespaceFile}`, '--', ...argv];
}

export function requireLab(): void {
  if (!existsSync(namespaceFile)) throw new Error('The lab is down. Start it with "npm run lab -- up".');
}

/** Runs a command in the lab's network, with `kubectl` and `helm` on its PATH as the cluster's admin. */
export function inLab<O extends Options = Record<never, never>>(
  argv: readonly string[],
  options?: O,
): ResultPromise<O> {
  requireLab();
  const [program = '', ...args] = namespaced(argv);
  const env = {
    PATH: `${clientsDir}:${process.env.PATH ?? ''}`,
    KUBECONFIG: kubeconfigPath,
    KUBECACHEDIR: runPath('kubectl-cache'),
    HELM_CACHE_HOME: runPath('helm'),
    // No proxy can be reached from in here.
    NO_PROXY: '*',
    no_proxy: '*',
    ...options?.env,
  };
  // `env` has no bearing on the type of the result, which the compiler cannot see.
  return execa(program, args, { ...options, env } as Options) as unknown as ResultPromise<O>;
}

/** Rejects unless an HTTP server in the lab answers with success. */
export async function probeUrl(url: string, curlOptions: string[] = []): Promise<void> {
  await inLab(['curl', '--fail', '--silent', '--show-error', '--max-time', '5', ...curlOptions, url]);
}
