// From what restic says to what its user should do.
import { Problem, type ProblemKind } from '../base/errors.ts';
import { PASSWORD, withoutSecrets, type Repository } from './repository.ts';

const EXIT = { missing: 10, locked: 11, wrongPassword: 12 };

export class NoRepository extends Problem {
  constructor({ label }: Repository) {
    super('missing', `there is no repository at ${label} yet: the first backup makes it`);
  }
}

const CAUSES: [RegExp, ProblemKind, (repository: Repository) => string][] = [
  [
    /no space left|quota|insufficient storage|storage ?full|minimum free|\b507\b/i,
    'full',
    ({ label }) => `the repository ${label} is full: make room on its server`,
  ],
  [
    /host key verification|x509|certificate/i,
    'denied',
    ({ label, secret, ssh }) =>
      `the server of ${label} is not trusted: check the key "${ssh ? 'SSH_KNOWN_HOSTS' : 'ca.crt'}" of ${secret.label}`,
  ],
  [
    /\b40[13]\b|access ?denied|permission denied|access key|signature/i,
    'denied',
    ({ label, secret }) => `the server of ${label} refuses the login or its rights: check ${secret.label}`,
  ],
  [
    /dial tcp|connection (refused|reset|closed|lost)|timed? ?out|no route|unreachable|no such host|resolve host|host is down|broken pipe|\bEOF\b|ssh command exited|temporarily unavailable|\b50[234]\b/i,
    'unreachable',
    ({ label }) => `the repository ${label} cannot be reached: check its server and its address`,
  ],
  [
    /ciphertext verification|invalid data|damaged|contains errors|does not match|not found in (the )?(repository|index)|does not exist/i,
    'damaged',
    ({ label }) => `the repository ${label} is damaged: \`restic check\` says how to repair it`,
  ],
];

/** `said` is restic's last lines. */
export function explainFailure(
  repository: Repository,
  exitCode: number | undefined,
  said: string[],
): Problem {
  const { label, secret } = repository;
  // restic 0.18.0 takes a missing bucket for a passing fault.
  if (exitCode === EXIT.missing || said.some((line) => /<config\/>.*bucket does not exist/.test(line)))
    return new NoRepository(repository);
  if (exitCode === EXIT.wrongPassword)
    return new Problem(
      'denied',
      `the password in key "${PASSWORD}" of ${secret.label} does not open the repository ${label}: correct it`,
    );
  const quoted = (line = ''): string =>
    `(restic: ${withoutSecrets(repository, line).replace(/\s+/g, ' ').trim().slice(0, 400)})`;
  if (exitCode === EXIT.locked)
    return new Problem(
      'busy',
      `another run has locked the repository ${label}: this goes on when that has ended ${quoted(said.find((line) => /locked/.test(line)))}`,
    );
  for (const [pattern, kind, describe] of CAUSES) {
    const line = said.findLast((one) => pattern.test(one));
    if (line) return new Problem(kind, `${describe(repository)} ${quoted(line)}`);
  }
  return new Problem('unsupported', `restic failed on the repository ${label} ${quoted(said.join(' '))}`);
}
