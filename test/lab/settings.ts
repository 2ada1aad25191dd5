import { existsSync, readFileSync } from 'node:fs';
import { delimiter } from 'node:path';
import { putFile } from './host/files.ts';
import { runPath } from './host/paths.ts';
import { nodeNames, type NodeName } from './network/addresses.ts';

const kernelChoices = ['6.1', '6.12', 'newest'] as const;
const kubernetesChoices = ['1.34', '1.20'] as const;
const machineChoices = ['qemu', 'uml'] as const;

/** QEMU emulates a machine for Debian's stock kernels. User-Mode Linux is a kernel that runs as a process. */
export type Machine = (typeof machineChoices)[number];
export type KernelSeries = (typeof kernelChoices)[number];
export type KubernetesSeries = (typeof kubernetesChoices)[number];

export interface LabSettings {
  kernels: Record<NodeName, KernelSeries>;
  kubernetes: KubernetesSeries;
  machine: Machine;
  /** With none there are no pods: systemd runs the agent and the controller, and tests make the kubelet's calls. */
  hasKubelet: boolean;
  /** On nodes that enforce, containerd also labels pods and their volumes. */
  selinux: 'permissive' | 'enforcing';
}

const settingsFile = runPath('settings.json');

/** What the environment asks `up` for. */
export function requestedSettings(env = process.env): LabSettings {
  const settings = {
    kernels: chooseKernels(env),
    kubernetes: chooseKubernetes(env),
    machine: choose(env, 'LOOPNAS_LAB_MACHINE', machineChoices),
    hasKubelet: choose(env, 'LOOPNAS_LAB_KUBELET', ['on', 'off']) === 'on',
    selinux: choose(env, 'LOOPNAS_LAB_SELINUX', ['permissive', 'enforcing']),
  };
  if (settings.selinux === 'enforcing' && !settings.hasKubelet)
    throw new Error('LOOPNAS_LAB_SELINUX=enforcing is for pods. Set LOOPNAS_LAB_KUBELET=on.');
  if (settings.machine === 'uml' && Object.values(settings.kernels).includes('newest'))
    throw new Error('The kernel "newest" runs only on QEMU. Set LOOPNAS_LAB_MACHINE=qemu.');
  return settings;
}

/** Those on the nodes' disk. It has all of User-Mode Linux, so that labs with different pairs can share it. */
export function kernelsFor({ machine, kernels }: LabSettings): KernelSeries[] {
  return machine === 'uml' ? ['6.1', '6.12'] : [...new Set(Object.values(kernels))].sort();
}

/** Left to the scheduler, each lab would try the controller on another kernel. */
export function controllerNode(env = process.env): NodeName {
  return choose(env, 'LOOPNAS_LAB_CONTROLLER_NODE', ['node2', 'node1']);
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

/** The first choice is the default. */
function choose<const T extends string>(
  env: NodeJS.ProcessEnv,
  name: string,
  choices: readonly [T, ...T[]],
): T {
  const text = env[name]?.trim() || choices[0];
  const chosen = choices.find((choice) => choice === text);
  if (!chosen) throw new Error(`Expected ${name} to be ${choices.join(' or ')}; got "${text}".`);
  return chosen;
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
