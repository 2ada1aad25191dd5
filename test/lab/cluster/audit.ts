// The API server's own record of what loopnas's controller asks of it.
import { readFile, writeFile } from 'node:fs/promises';
import { runPath } from '../host/paths.ts';

const policyFile = runPath('audit-policy.json');
const logFile = runPath('audit.log');

export const auditFlags = { 'audit-policy-file': policyFile, 'audit-log-path': logFile };

export async function writeAuditPolicy(): Promise<void> {
  const policy = {
    apiVersion: 'audit.k8s.io/v1',
    kind: 'Policy',
    omitStages: ['ResponseStarted', 'ResponseComplete'],
    rules: [{ level: 'Metadata', users: ['system:serviceaccount:loopnas:loopnas-controller'] }],
  };
  await writeFile(policyFile, JSON.stringify(policy));
}

/** Each request of the controller's service account since `up`, such as `update leases`. */
export async function controllerRequests(): Promise<string[]> {
  const lines = (await readFile(logFile, 'utf8')).split('\n').slice(0, -1);
  return lines.map((line) => {
    const { verb, objectRef } = JSON.parse(line) as {
      verb: string;
      objectRef?: { resource: string; subresource?: string };
    };
    return `${verb} ${[objectRef?.resource, objectRef?.subresource].filter(Boolean).join('/')}`;
  });
}
