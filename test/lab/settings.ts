import { existsSync, readFileSync } from 'node:fs';
import { delimiter } from 'node:path';
import { putFile } from './host/files.ts';
import { runPath } from './host/paths.ts';
import { nodeNames, type NodeName } from './network/addresses.ts';

const kernelChoices = ['6.1', '6.12', 'newest'] as const;
const kubernetesChoices = ['1.34', '1.20'] as const;

export type KernelSeries = (typeof kernelChoices)[number];
export type KubernetesSeries = (typeof kubernetesChoices)[number];

export interface LabSettings {
  kernels: Record<NodeName, KernelSeries>;
  kubernetes: KubernetesSeries;
}

const settingsFile = runPath('settings.json');

/** What the environment asks `up` for. */
export function requestedSettings(env = process.env): LabSettings {
  return { kernels: chooseKernels(env), kubernetes: chooseKubernetes(env) };
}

/** What the lab was brought up with, so that no later command needs the same environment. */
export function currentSettings(): LabSettings {
  return existsSync(settingsFile)
    ? (JSON.parse(readFileSync(settingsFile, 'utf8')) as LabSettings)
    : requestedSettings();
}

export function saveSettings(settings: LabSettings): Promise<void> {
  return putFile(settingsFile, JSON.stringify(settings));
}

function chooseKernels({ LOOPNAS_LAB_KERNELS: text }: NodeJS.ProcessEnv): LabSettings['kernels'] {
  const words = (text || '6.1,6.12').split(',');
  const [node1, node2] = words.map((word) => kernelChoices.find((choice) => choice === word.trim()));
  if (node1 && node2 && words.length === nodeNames.length) return { node1, node2 };
  throw new Error(
    `Expected LOOPNAS_LAB_KERNELS to be two of ${kernelChoices.join(', ')}, such as 6.12,newest; got "${text}".`,
  );
}

function chooseKubernetes({ LOOPNAS_LAB_KUBERNETES: text, PATH = '' }: NodeJS.ProcessEnv): KubernetesSeries {
  const hasMicromamba = PATH.split(delimiter).some((folder) => existsSync(`${folder}/micromamba`));
  if (!text) return hasMicromamba ? '1.34' : '1.20';
  const series = kubernetesChoices.find((choice) => choice === text.trim());
  if (!series)
    throw new Error(
      `Expected LOOPNAS_LAB_KUBERNETES to be ${kubernetesChoices.join(' or ')}; got "${text}".`,
    );
  if (series === '1.34' && !hasMicromamba)
    throw new Error(
      'Kubernetes 1.34 needs micromamba on the PATH. Install it, or unset LOOPNAS_LAB_KUBERNETES.',
    );
  return series;
}
