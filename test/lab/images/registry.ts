import { stringify } from 'yaml';
import { startDaemon } from '../host/daemon.ts';
import { putFile } from '../host/files.ts';
import { cachePath, runPath } from '../host/paths.ts';
import { registryHost } from '../network/addresses.ts';
import { inLab, probeUrl } from '../network/namespace.ts';
import { podmanArgv } from './podman.ts';

/** Serves images to the nodes. Its storage outlives `down`, so a layer is compressed only once. */
export async function startRegistry(): Promise<void> {
  const config = {
    version: '0.1',
    log: { level: 'warn', accesslog: { disabled: true } },
    storage: { filesystem: { rootdirectory: cachePath('registry') } },
    http: { addr: registryHost },
  };
  await putFile(runPath('registry.yaml'), stringify(config));
  await startDaemon({
    name: 'registry',
    argv: ['docker-registry', 'serve', runPath('registry.yaml')],
    probe: () => probeUrl(`http://${registryHost}/v2/`),
  });
}

/** Pushes a local image as `target`. Layers that the registry has already are not sent. */
export async function pushImage(image: string, target: string): Promise<void> {
  await inLab([...podmanArgv, 'push', '--quiet', '--tls-verify=false', image, `docker://${target}`]);
}
