import { cp, readFile, rm } from 'node:fs/promises';
import { parse, stringify } from 'yaml';
import { z } from 'zod';
import { putFile } from '../host/files.ts';
import { checkoutDir, runPath } from '../host/paths.ts';
import { info } from '../info.ts';
import { controllerNode, currentSettings } from '../settings.ts';
import { kubectl } from './kubectl.ts';
import { waitForRollout } from './rollout.ts';

/** Applies `manifests/` with nothing changed but the image and the controller's node, and waits until its pods are ready. */
export async function deployLoopnas(image: string, checkout = checkoutDir): Promise<void> {
  const overlay = await copyManifests(checkout);
  const [newName, newTag] = image.split(/:(?=[^:]*$)/);
  const images = [{ name: await findImageName(`${overlay}/manifests`), newName, newTag }];
  const patches = [{ patch: stringify(controllerPlacement()) }];
  await putFile(`${overlay}/kustomization.yaml`, stringify({ resources: ['manifests'], images, patches }));
  // An earlier release's CSIDriver cannot be changed in place.
  await kubectl(['apply', '--force', '--kustomize', overlay]);
  await applyStorageClass();
  await waitForRollout(image);
}

/** Gives a new folder with the checkout's `manifests/`, less what this Kubernetes is too old for. */
export async function copyManifests(checkout = checkoutDir): Promise<string> {
  const overlay = runPath('overlay');
  await rm(overlay, { recursive: true, force: true });
  await cp(`${checkout}/manifests`, `${overlay}/manifests`, { recursive: true });
  if (currentSettings().kubernetes !== '1.20') return overlay;
  const tooNew = {
    'kustomization.yaml': '  - inline-policy.yaml\n',
    'csi-driver.yaml': '  seLinuxMount: true\n',
  };
  for (const [name, line] of Object.entries(tooNew)) {
    const file = `${overlay}/manifests/${name}`;
    await putFile(file, (await readFile(file, 'utf8')).replace(line, ''));
  }
  return overlay;
}

/** Only a preference, so that the controller can leave a node that has crashed. */
function controllerPlacement(): object {
  const preference = {
    matchExpressions: [{ key: 'kubernetes.io/hostname', operator: 'In', values: [controllerNode()] }],
  };
  const nodeAffinity = { preferredDuringSchedulingIgnoredDuringExecution: [{ weight: 100, preference }] };
  return {
    apiVersion: 'apps/v1',
    kind: 'Deployment',
    metadata: { name: 'loopnas-controller', namespace: 'loopnas' },
    spec: { template: { spec: { affinity: { nodeAffinity } } } },
  };
}

/** An overlay sees an image by the name that the base's own `images` entry gave it. */
async function findImageName(manifests: string): Promise<string> {
  const kustomization = z.object({
    images: z.array(z.object({ name: z.string(), newName: z.string().optional() })).default([]),
  });
  const { images } = kustomization.parse(parse(await readFile(`${manifests}/kustomization.yaml`, 'utf8')));
  return images.find(({ name }) => name === 'loopnas')?.newName ?? 'loopnas';
}

export async function applyStorageClass(): Promise<void> {
  const { source, secretName, secretNamespace, username, password } = info();
  const items = [
    {
      apiVersion: 'v1',
      kind: 'Secret',
      type: 'loopnas/smb',
      metadata: { name: secretName, namespace: secretNamespace },
      data: { username: btoa(username), password: btoa(password) },
    },
    {
      apiVersion: 'storage.k8s.io/v1',
      kind: 'StorageClass',
      metadata: { name: 'loopnas' },
      provisioner: 'loopnas',
      parameters: { source, secretName, secretNamespace },
      allowVolumeExpansion: true,
    },
  ];
  // A class's parameters cannot change, so one that a test has replaced needs --force.
  await kubectl(['apply', '--force', '--filename=-'], {
    input: JSON.stringify({ apiVersion: 'v1', kind: 'List', items }),
  });
}
