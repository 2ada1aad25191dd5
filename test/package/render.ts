// The chart is the source of the plain manifests. Run as a script, this file writes them.
import { writeFile } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { execa } from 'execa';
import { format, resolveConfig } from 'prettier';
import { clientsDir, ensureClients } from '../lab/artefacts/clients.ts';

export const manifestsDir = fileURLToPath(new URL('../../manifests', import.meta.url));
export const chartDir = `${manifestsDir}/chart`;

const HEADER = '# Made from chart/ by `npm run manifests`. In your own copy, edit it as you like.\n';

export async function runClient(client: 'helm' | 'kubectl', args: string[], input = '') {
  await ensureClients();
  return (await execa(`${clientsDir}/${client}`, args, { input })).stdout;
}

export function renderChart(values: object, ...flags: string[]) {
  const args = [
    'template',
    'loopnas',
    chartDir,
    '--namespace=loopnas',
    '--kube-version=1.20.0',
    '--values=-',
  ];
  return runClient('helm', [...args, ...flags], JSON.stringify(values));
}

/** The text of each plain manifest, by its path. */
export async function renderPlainManifests() {
  const files = new Map<string, string>();
  for (const name of [
    'agent.yaml',
    'controller.yaml',
    'csi-driver.yaml',
    'inline-policy.yaml',
    'rbac.yaml',
  ]) {
    const filepath = `${manifestsDir}/${name}`;
    const version = ['csi-driver.yaml', 'inline-policy.yaml'].includes(name) ? ['--kube-version=1.30.0'] : [];
    const rendered = await renderChart({}, `--show-only=templates/${name}`, ...version);
    const text = HEADER + rendered.replace(/^# Source: .*\n/gm, '').replace(/^---\n/, '');
    files.set(filepath, await format(text, { ...(await resolveConfig(filepath)), filepath }));
  }
  return files;
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  for (const [path, text] of await renderPlainManifests()) await writeFile(path, text);
}
