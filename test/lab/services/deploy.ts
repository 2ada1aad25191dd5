// loopnas on nodes with no kubelet: systemd runs the containers that the manifests describe.
import { randomBytes } from 'node:crypto';
import { mkdir, readFile, rm } from 'node:fs/promises';
import { execa } from 'execa';
import { identityPath } from '../artefacts/identity.ts';
import { applyStorageClass, copyManifests } from '../cluster/deploy.ts';
import { kubectl } from '../cluster/kubectl.ts';
import { digest, putFiles } from '../host/files.ts';
import { runPath } from '../host/paths.ts';
import { together, waitFor } from '../host/wait.ts';
import { nodeNames, type NodeName } from '../network/addresses.ts';
import { exec } from '../nodes/exec.ts';
import { controllerNode } from '../settings.ts';
import { podSpecSchema, runcConfig, servicesDir, type PodSpec } from './container.ts';

export type Component = 'agent' | 'controller';

export const httpPorts = { agent: 9762, controller: 9761 };

const workloads = { agent: 'daemonset/loopnas-agent', controller: 'deployment/loopnas-controller' };

// The version goes last, so that a killed installation is repeated.
const install = `
  dir=$1 version=$2; shift 2
  if [ "$(cat "$dir/version" 2>/dev/null)" != "$version" ]; then
    systemctl stop 'loopnas@*'
    rm -rf "$dir"; mkdir -p "$dir"; tar -xC "$dir"
    echo "$version" >"$dir/version"; sync -f "$dir"
  fi
  systemctl start "$@"`;

/** Has the services run the bundle in that folder, and waits until they are ready. Those that run it already go on. */
export async function deployServices(bundle: string): Promise<void> {
  await kubectl(['apply', '--force', '--kustomize', `${await copyManifests()}/manifests`]);
  const [agent, controller, token, sealKey] = await together([
    readPodSpec('agent'),
    readPodSpec('controller'),
    ensureToken(),
    ensureSealKey(),
    applyStorageClass(),
  ]);
  const seal = { 'agent/seal/key': sealKey };
  const account = {
    'account/token': token,
    'account/namespace': 'loopnas',
    'account/ca.crt': await readFile(identityPath('api.crt'), 'utf8'),
  };
  await together(
    nodeNames.map((node) =>
      node === controllerNode()
        ? deployOn(node, bundle, { agent, controller }, { ...seal, ...account })
        : deployOn(node, bundle, { agent }, seal),
    ),
  );
}

export async function waitUntilServing(node: NodeName, component: Component): Promise<void> {
  const probe = `until curl -sf -m 5 -o /dev/null http://127.0.0.1:${httpPorts[component]}/readyz; do sleep 0.5; done`;
  await waitFor(`the ${component} on ${node}`, () =>
    exec(node, ['timeout', '30', 'sh', '-c', probe], { stdin: 'ignore' }),
  );
}

async function deployOn(
  node: NodeName,
  bundle: string,
  pods: Partial<Record<Component, PodSpec>>,
  files: Record<string, string>,
): Promise<void> {
  const components = Object.keys(pods) as Component[];
  const configs = Object.entries(pods).map(([name, pod]): [string, string] => [
    `${name}/config.json`,
    JSON.stringify(runcConfig(pod, node)),
  ]);
  const all = { ...files, ...Object.fromEntries(configs) };
  const folder = runPath('services', node);
  await rm(folder, { recursive: true, force: true });
  await putFiles(folder, all);
  for (const [component, { volumes }] of Object.entries(pods))
    for (const { name, hostPath } of volumes)
      if (!hostPath) await mkdir(`${folder}/${component}/${name}`, { recursive: true });
  await execa('cp', ['--archive', bundle, `${folder}/dist`]);
  await execa('tar', ['-cf', `${folder}.tar`, '-C', folder, '.']);
  const units = components.map((name) => `loopnas@${name}`);
  await exec(node, ['sh', '-ec', install, 'sh', servicesDir, digest([bundle, all]), ...units], {
    inputFile: `${folder}.tar`,
  });
  for (const component of components) await waitUntilServing(node, component);
}

async function readPodSpec(component: Component): Promise<PodSpec> {
  const query = [
    'get',
    '--namespace=loopnas',
    workloads[component],
    '--output=jsonpath={.spec.template.spec}',
  ];
  return podSpecSchema.parse(JSON.parse((await kubectl(query)).stdout));
}

/** The controller has the rights of its own service account, and no others. */
async function ensureToken(): Promise<string> {
  const secret = {
    apiVersion: 'v1',
    kind: 'Secret',
    type: 'kubernetes.io/service-account-token',
    metadata: {
      name: 'controller-token',
      namespace: 'loopnas',
      annotations: { 'kubernetes.io/service-account.name': 'loopnas-controller' },
    },
  };
  const apply = ['apply', '--filename=-', '--output=jsonpath={.data.token}'];
  return atob(
    await waitFor('a token', async () => (await kubectl(apply, { input: JSON.stringify(secret) })).stdout, {
      intervalMs: 200,
    }),
  );
}

/** With no kubelet to bring the agents the controller's key, the lab makes it first. */
async function ensureSealKey(): Promise<string> {
  const secret = ['--namespace=loopnas', 'secret', 'loopnas-seal'];
  const { stdout } = await kubectl(['get', ...secret, '--ignore-not-found', '--output=jsonpath={.data.key}']);
  if (stdout) return atob(stdout);
  const key = randomBytes(16).toString('hex');
  await kubectl(['create', ...secret.toSpliced(2, 0, 'generic'), `--from-literal=key=${key}`]);
  return key;
}
