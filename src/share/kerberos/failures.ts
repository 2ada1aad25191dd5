import { isIP } from 'node:net';
import { Problem, type ProblemKind } from '../../base/errors.ts';
import type { MountConfig } from './config.ts';
import type { KerberosLogin } from './login.ts';

export interface Attempt extends Pick<MountConfig, 'realm' | 'kdcs'> {
  principal: string;
  server: string;
  kind: KerberosLogin['kind'];
}

type Advice = [said: RegExp, kind: ProblemKind, say: (attempt: Attempt) => string];

const advice: Advice[] = [
  [
    /Clock skew|not yet valid/,
    'unreachable',
    (a) =>
      `the clock of this node is too far from that of the KDC of ${a.realm}, which usually allows 5 minutes: set both by NTP`,
  ],
  [
    /Client .* not found in Kerberos/,
    'denied',
    (a) => `the KDC does not know the principal ${a.principal}: correct the username, or add it on the KDC`,
  ],
  [
    /Server .* not found in Kerberos/,
    'invalid',
    (a) =>
      isIP(a.server)
        ? `the source is given by its address, ${a.server}, and Kerberos knows a server by name: write the server's DNS name in source`
        : `the KDC does not know the service cifs/${a.server}: write in source the name under which the server joined ${a.realm}`,
  ],
  [
    /Preauthentication failed|Password incorrect|no suitable keys|Decrypt integrity|Key table entry/,
    'denied',
    (a) =>
      `the ${a.kind} of ${a.principal} is outdated or wrong, and the KDC refuses it: put the present one in the Secret`,
  ],
  [
    /revoked|Password (has )?expired|entry in database has expired|Cannot read password/,
    'denied',
    (a) => `the account of ${a.principal} is expired, disabled or locked: renew it on the KDC`,
  ],
  [
    /Ticket expired|Matching credential not found/,
    'denied',
    (a) =>
      `the tickets of ${a.principal} in the Secret have expired: replace them, or better store a keytab in their place, which needs no renewing`,
  ],
  [
    /Cannot find KDC/,
    'unreachable',
    (a) =>
      `no KDC of the realm ${a.realm} is known to DNS or to the host's krb5.conf: check the realm, or name its KDC in the Secret's key "kdc"`,
  ],
  [
    /Cannot contact|temporarily unavailable|timed out/,
    'unreachable',
    (a) =>
      `the KDC of ${a.realm} (${a.kdcs.join(', ') || 'as DNS names it'}) does not answer: check that it is running, and that this node may reach its port`,
  ],
];

/** Turns what kinit or kvno said into a sentence. A refusal has the code of a refused mount, so it is as rarely repeated. */
export function explainNoTicket(said: string, attempt: Attempt): Problem {
  const [, kind, say] = advice.find(([pattern]) => pattern.test(said)) ?? [];
  if (!kind || !say)
    return new Problem(
      'unreachable',
      `${attempt.principal} got no Kerberos ticket for cifs/${attempt.server}: ${said.trim().slice(-300)}`,
    );
  return Object.assign(new Problem(kind, say(attempt)), kind === 'denied' && { code: 'EACCES' });
}
