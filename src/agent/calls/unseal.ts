import { existsSync, readFileSync } from 'node:fs';
import { Problem } from '../../base/errors.ts';
import type { SecretValues } from '../../share/credentials.ts';
import { SEALED, unseal } from '../../share/seal.ts';
import { pathIdentity } from '../../share/source.ts';
import { AgentNode } from '../node.ts';
import type { PublishRequest } from './request.ts';

/** The request's Secret in clear. One that the controller has sealed opens only for its own volume and namespace. */
export function openSecret(
  { settings: { sealKeyPath } }: AgentNode,
  { secret, location, podNamespace }: Omit<PublishRequest, 'target'>,
): SecretValues | undefined {
  const { [SEALED.node]: sealed, [SEALED.fault]: fault } = secret?.values ?? {};
  if (fault) throw new Problem('missing', fault);
  if (!sealed) return secret;
  // The kubelet replaces the file when the key changes.
  const content = existsSync(sealKeyPath) ? unseal(readFileSync(sealKeyPath), sealed) : undefined;
  if (!content)
    throw new Problem(
      'busy',
      `the volume's Secret is sealed with a key that is not in the agent's ${sealKeyPath}. A new key arrives within two minutes: if it does not, apply the manifests of this release`,
    );
  const isOwn =
    content.volume === pathIdentity(location.source, location.subDir) &&
    (podNamespace === undefined || content.namespace === podNamespace);
  if (isOwn) return content.secret;
  throw new Problem('denied', 'the Secret is sealed for another volume, or for a claim in another namespace');
}
