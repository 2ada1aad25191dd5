import { kubectl, samba } from '../lab/index.ts';
import { inPod, podSpec, running } from '../support/pods.ts';
import { claimSpec, login, unique } from '../support/storage.ts';

/** Gives a function that applies the same manifests each time. Their pod adds a line to each of three volumes. */
export function manifestsInGit() {
  const name = unique('git');
  const kinds = {
    flex: { onExisting: 'reuse' },
    csi: { onExisting: 'reuse', volumePlugin: 'csi' },
    folder: { volumeType: 'directory' },
  };
  const metadataOf = (kind) => ({ name: `${name}-${kind}`, namespace: 'default' });
  const volumes = Object.fromEntries(
    Object.keys(kinds).map((kind) => [kind, { persistentVolumeClaim: { claimName: metadataOf(kind).name } }]),
  );
  const script = 'for kind in flex csi folder; do echo started >> /$kind/log; done; sync; touch /ready';
  const secret = {
    kind: 'Secret',
    apiVersion: 'v1',
    type: 'loopnas/smb',
    metadata: { name, namespace: 'default' },
    stringData: login,
  };
  const pod = {
    kind: 'Pod',
    apiVersion: 'v1',
    metadata: metadataOf('pod'),
    spec: podSpec('node1', volumes, { script }),
  };
  const items = Object.entries(kinds).flatMap(([kind, parameters]) => [
    {
      kind: 'StorageClass',
      apiVersion: 'storage.k8s.io/v1',
      metadata: { name: metadataOf(kind).name },
      provisioner: 'loopnas',
      parameters: {
        ...parameters,
        source: `${samba.source}/${name}`,
        subDir: '${pvc.metadata.namespace}/${pvc.metadata.name}',
        secretName: name,
        secretNamespace: 'default',
      },
    },
    {
      kind: 'PersistentVolumeClaim',
      apiVersion: 'v1',
      metadata: metadataOf(kind),
      spec: claimSpec(metadataOf(kind), '64Mi'),
    },
  ]);
  return async () => {
    const input = JSON.stringify({ kind: 'List', apiVersion: 'v1', items: [secret, ...items, pod] });
    await kubectl(['apply', '-f-'], { input });
    const logs = 'until [ -e /ready ]; do sleep 1; done; cat /flex/log /csi/log /folder/log';
    return { pod, lines: (await inPod(await running(pod), logs)).split('\n') };
  };
}
