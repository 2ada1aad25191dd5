import { randomUUID } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { execa } from 'execa';
import { stringify } from 'yaml';
import { lines, putFile } from '../host/files.ts';
import { apiAddress, nodeNames } from '../network/addresses.ts';
import { artefactPath, ensureArtefact, type Recipe } from './cache.ts';

const accounts = [
  { name: 'admin', user: 'admin', group: 'system:masters' },
  ...nodeNames.map((name) => ({ name, user: `system:node:${name}`, group: 'system:nodes' })),
];

const recipe: Recipe = {
  name: 'identity',
  title: 'Making keys',
  inputs: { accounts, apiAddress },
  async build(out) {
    await execa('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-C', 'lab', '-f', `${out}/ssh`]);
    await execa('openssl', ['genrsa', '-out', `${out}/service-account.key`, '2048']);
    await makeCertificate(out);
    await makeAccounts(out);
  },
};

/** A key, certificate or kubeconfig. They outlive `down`, because the nodes' disk has them built in. */
export function identityPath(file: string): string {
  return `${artefactPath(recipe)}/${file}`;
}

export async function ensureIdentity(): Promise<void> {
  await ensureArtefact(recipe);
}

/** The API server's certificate is its own authority. */
async function makeCertificate(out: string): Promise<void> {
  const names = ['kubernetes', 'kubernetes.default', 'kubernetes.default.svc'].map((name) => `DNS:${name}`);
  await execa('openssl', [
    ...['req', '-x509', '-nodes', '-days', '36500', '-subj', '/CN=loopnas-lab'],
    ...['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256'],
    ...['-addext', `subjectAltName=IP:${apiAddress},${names.join(',')}`],
    ...['-keyout', `${out}/api.key`, '-out', `${out}/api.crt`],
  ]);
}

async function makeAccounts(out: string): Promise<void> {
  const cluster = {
    server: `https://${apiAddress}`,
    'certificate-authority-data': await readFile(`${out}/api.crt`, 'base64'),
  };
  const rows = [];
  for (const { name, user, group } of accounts) {
    const token = randomUUID();
    rows.push([token, user, name, group].join(','));
    const kubeconfig = {
      apiVersion: 'v1',
      kind: 'Config',
      clusters: [{ name: 'lab', cluster }],
      users: [{ name, user: { token } }],
      contexts: [{ name: 'lab', context: { cluster: 'lab', user: name } }],
      'current-context': 'lab',
    };
    await putFile(`${out}/${name}.kubeconfig`, stringify(kubeconfig), 0o600);
  }
  await putFile(`${out}/tokens.csv`, lines(...rows), 0o600);
}
