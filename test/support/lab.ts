import { rm } from 'node:fs/promises';
import { clientsDir } from '../lab/artefacts/clients.ts';
import { isRunning, startDaemon } from '../lab/host/daemon.ts';
import { installHostPackages, labPackages, testPackages } from '../lab/host/packages.ts';
import { kubeconfigPath, up, upWithoutNodes } from '../lab/index.ts';
import { requestedSettings } from '../lab/settings.ts';
import { api, API_SOCKET } from './api.ts';

/** Starts or repairs the lab that the environment asks for, with the proxy that `api` talks to. */
export async function startLab() {
  await installHostPackages([...labPackages(requestedSettings()), ...testPackages]);
  await (process.env.LOOPNAS_TEST_TIER === 'native' ? upWithoutNodes() : up());
  if (!(await isRunning('api-proxy'))) await rm(API_SOCKET, { force: true });
  await startDaemon({
    name: 'api-proxy',
    argv: [`${clientsDir}/kubectl`, 'proxy', `--kubeconfig=${kubeconfigPath}`, `--unix-socket=${API_SOCKET}`],
    probe: () => api('GET', '/version'),
  });
}
