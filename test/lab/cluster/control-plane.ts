import { copyFile, rm } from 'node:fs/promises';
import { identityPath } from '../artefacts/identity.ts';
import { kubernetesDir } from '../artefacts/kubernetes.ts';
import { isRunning, killDaemon, startDaemon, type Daemon } from '../host/daemon.ts';
import { kubeconfigPath, runPath } from '../host/paths.ts';
import { step } from '../host/progress.ts';
import { waitFor } from '../host/wait.ts';
import { apiAddress, serviceRange } from '../network/addresses.ts';
import { probeUrl } from '../network/namespace.ts';
import { currentSettings } from '../settings.ts';
import { auditFlags, writeAuditPolicy } from './audit.ts';
import { kubectl } from './kubectl.ts';

type Flags = Record<string, string | number | boolean>;

const etcdUrl = 'http://127.0.0.1:2379';

const etcd: Daemon = {
  name: 'etcd',
  argv: [
    'etcd',
    `--data-dir=${runPath('etcd')}`,
    `--listen-client-urls=${etcdUrl}`,
    `--advertise-client-urls=${etcdUrl}`,
  ],
  probe: () => probeUrl(`${etcdUrl}/health`),
};

const apiServer = (): Daemon => ({
  ...component('kube-apiserver', {
    'etcd-servers': etcdUrl,
    'bind-address': apiAddress,
    'advertise-address': apiAddress,
    'secure-port': 443,
    'service-cluster-ip-range': serviceRange,
    'tls-cert-file': identityPath('api.crt'),
    'tls-private-key-file': identityPath('api.key'),
    'token-auth-file': identityPath('tokens.csv'),
    'authorization-mode': 'Node,RBAC',
    'allow-privileged': true,
    'service-account-issuer': 'https://kubernetes.default.svc',
    'service-account-key-file': identityPath('service-account.key'),
    'service-account-signing-key-file': identityPath('service-account.key'),
    'kubelet-preferred-address-types': 'InternalIP',
    'kubelet-timeout': '30s',
    ...auditFlags,
  }),
  probe: () => probeUrl(`https://${apiAddress}/readyz`, ['--cacert', identityPath('api.crt')]),
});

// Without leader election these two ride out a restart of the API server. At the default request
// rate, a load test would measure them instead of us.
const clientFlags = (): Flags => ({
  kubeconfig: identityPath('admin.kubeconfig'),
  'leader-elect': false,
  'kube-api-qps': 500,
  'kube-api-burst': 1000,
  'secure-port': 0,
  ...(currentSettings().kubernetes === '1.20' && { port: 0 }),
});

const daemons = (): Daemon[] => [
  etcd,
  apiServer(),
  component('kube-controller-manager', {
    ...clientFlags(),
    'root-ca-file': identityPath('api.crt'),
    'service-account-private-key-file': identityPath('service-account.key'),
    'pvclaimbinder-sync-period': '5s',
    // It would make this folder on the host otherwise.
    'flex-volume-plugin-dir': runPath('flex-plugins'),
  }),
  ...(currentSettings().hasKubelet ? [component('kube-scheduler', clientFlags())] : []),
];

export function startControlPlane(): Promise<void> {
  return step('Starting the control plane', startComponents);
}

async function startComponents(): Promise<void> {
  await copyFile(identityPath('admin.kubeconfig'), kubeconfigPath);
  await writeAuditPolicy();
  for (const daemon of daemons()) await startDaemon(daemon);
  // Only 1.20 also keeps a token in a Secret, and admits no pod without it.
  const field = currentSettings().kubernetes === '1.20' ? 'secrets' : 'metadata.name';
  const query = ['get', 'serviceaccount', 'default', '--namespace=default', `--output=jsonpath={.${field}}`];
  await waitFor('the default service account, which pods need', async () => (await kubectl(query)).stdout);
}

export function stopApiServer(): Promise<void> {
  return killDaemon(apiServer().name);
}

/** Resolves once it is ready. */
export function startApiServer(): Promise<void> {
  return startDaemon(apiServer());
}

export async function restartApiServer(): Promise<void> {
  await stopApiServer();
  await startApiServer();
}

export function isApiServerRunning(): Promise<boolean> {
  return isRunning(apiServer().name);
}

/** Starts the control plane afresh, with nothing in etcd. */
export async function resetControlPlane(): Promise<void> {
  for (const { name } of daemons().toReversed()) await killDaemon(name);
  await rm(runPath('etcd'), { recursive: true, force: true });
  await startControlPlane();
}

function component(name: string, flags: Flags): Daemon {
  const args = Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`);
  return { name, argv: [`${kubernetesDir(currentSettings().kubernetes)}/${name}`, ...args] };
}
