import { currentSettings, info, kubectl } from '../lab/index.ts';
import { api, create, gone, pathOf, remove, until } from './api.ts';
import { unique } from './storage.ts';

export const plugins = ['flex', 'csi'];

/** `volumes` maps a name to a volume or to a pod's volume source. Each appears at /<name>. */
export function podSpec(node, volumes, { script = '', ...spec } = {}) {
  const entries = Object.entries(volumes);
  const isBlock = ([, volume]) => volume.claim?.spec.volumeMode === 'Block';
  return {
    nodeName: node,
    // Both spare the nodes' one CPU some seconds.
    hostNetwork: true,
    automountServiceAccountToken: false,
    terminationGracePeriodSeconds: 1,
    containers: [
      {
        name: 'main',
        image: info().testImage,
        command: ['sh', '-ec', `trap exit TERM; ${script}\nsleep 86400 & wait`],
        volumeMounts: entries
          .filter((entry) => !isBlock(entry))
          .map(([name]) => ({ name, mountPath: `/${name}` })),
        volumeDevices: entries.filter(isBlock).map(([name]) => ({ name, devicePath: `/${name}` })),
      },
    ],
    volumes: entries.map(([name, volume]) => ({
      name,
      ...(volume.claim
        ? { persistentVolumeClaim: { claimName: volume.claim.metadata.name, readOnly: volume.readOnly } }
        : volume),
    })),
    ...spec,
  };
}

export function makePod(node, volumes, spec?) {
  if (!currentSettings().hasKubelet)
    throw new Error('A test with pods belongs in a tier that has a kubelet.');
  return create({
    kind: 'Pod',
    apiVersion: 'v1',
    metadata: { name: unique('pod'), namespace: 'default' },
    spec: podSpec(node, volumes, spec),
  });
}

export const running = (pod) =>
  until(pod, 'to run', ({ status }) => status.containerStatuses?.[0].state.running);

export async function runPod(node, volumes, spec?) {
  return running(await makePod(node, volumes, spec));
}

export async function inPod({ metadata }, script) {
  return (await kubectl(['exec', '-n', metadata.namespace, metadata.name, '--', 'sh', '-ec', script])).stdout;
}

export const logOf = (pod) => api('GET', `${pathOf(pod)}/log`);

export async function deletePods(...pods) {
  await Promise.all(pods.map((pod) => remove(pod).then(() => gone(pod))));
}

/** One of the kubelet's figures for a claim, such as `used_bytes`. NaN while it has none. */
export async function kubeletStat(node, { claim }, name) {
  const text = await api('GET', `/api/v1/nodes/${node}/proxy/metrics`);
  return Number(
    new RegExp(`kubelet_volume_stats_${name}\\{.*"${claim.metadata.name}"\\} (\\S+)`).exec(text)?.[1],
  );
}
