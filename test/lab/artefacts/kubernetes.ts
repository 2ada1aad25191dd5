import { copyFile } from 'node:fs/promises';
import type { KubernetesSeries } from '../settings.ts';
import { artefactPath, ensureArtefact, type Recipe } from './cache.ts';
import { fetchFromCondaForge } from './conda.ts';
import { sourceRecipe } from './kubernetes-source.ts';

const programs = ['kube-apiserver', 'kube-controller-manager', 'kube-scheduler', 'kubelet'];
const condaPackages = ['kubernetes-server=1.34', 'kubernetes-node=1.34'];

const recipes: Record<KubernetesSeries, Recipe> = {
  '1.20': sourceRecipe(programs),
  '1.34': {
    name: 'kubernetes-1.34',
    title: 'Fetching Kubernetes 1.34 from conda-forge',
    inputs: { condaPackages, programs },
    async build(out, scratch) {
      await fetchFromCondaForge(condaPackages, scratch);
      for (const name of programs) await copyFile(`${scratch}/env/bin/${name}`, `${out}/${name}`);
    },
  },
};

/** Holds the control plane's programs and the kubelet. */
export function kubernetesDir(series: KubernetesSeries): string {
  return artefactPath(recipes[series]);
}

export async function ensureKubernetes(series: KubernetesSeries): Promise<void> {
  await ensureArtefact(recipes[series]);
}
