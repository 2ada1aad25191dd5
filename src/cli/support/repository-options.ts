import type { Command } from 'commander';
import { Problem } from '../../base/errors.ts';
import { isObjectName, parseReference } from '../../base/reference.ts';
import { LOCATION, parseRepository, PASSWORD, type Repository } from '../../backup/repository.ts';
import { withRestic, type Restic } from '../../backup/restic.ts';
import { readRepository, repositoryOf } from '../../controller/backups/repositories.ts';
import { ANY_CLAIM, listClasses } from '../../controller/classes.ts';
import { hasCluster, KubeClient } from '../../kube/client.ts';
import { SharePool } from '../../share/pool.ts';
import { parseSource, pathIdentity, shareIdentity } from '../../share/source.ts';
import { readClass } from './share-options.ts';

export interface RepositoryOptions {
  backupSecret?: string;
}

const REPOSITORY_HELP = `
The repository is that of the class's backupSecret, and the share is not asked. With no cluster, set
${LOCATION}, ${PASSWORD} and the other keys of the Secret in the environment.`;

export function addRepositoryOptions(command: Command): Command {
  return command
    .option('--backup-secret <[namespace/]name>', "the repository's Secret, in place of the class's")
    .addHelpText('after', REPOSITORY_HELP);
}

/** A class may have a Secret for each namespace, so `volume` counts if it is namespace/claim. */
export async function resolveRepository(
  source: string,
  volume: string | undefined,
  { backupSecret }: RepositoryOptions,
): Promise<Repository> {
  if (backupSecret !== undefined)
    return readRepository(new KubeClient(), parseReference('--backup-secret', backupSecret));
  if (process.env[LOCATION] !== undefined) {
    const {
      LOOPNAS_USERNAME: username,
      LOOPNAS_PASSWORD: password,
      LOOPNAS_DOMAIN: domain,
      ...rest
    } = process.env;
    const values = Object.entries({ username, password, domain, ...rest }).filter(
      (entry): entry is [string, string] => entry[1] !== undefined && entry[0] !== 'USERNAME',
    );
    return parseRepository({ label: 'the environment', values: Object.fromEntries(values) });
  }
  const template = await findTemplate(source);
  const [namespace = '', name = '', ...extra] = volume?.split('/') ?? [];
  const isClaim = extra.length === 0 && isObjectName(namespace) && isObjectName(name);
  if (template.includes('${') && (!isClaim || /\$\{\s*pv\./.test(template)))
    throw new Problem(
      'invalid',
      `${source} has a repository for each claim or namespace: name the volume as namespace/claim, or give --backup-secret`,
    );
  return repositoryOf(new KubeClient(), template, { pvName: ANY_CLAIM, claim: { namespace, name } });
}

export function useRepository<T>(repository: Repository, work: (restic: Restic) => Promise<T>): Promise<T> {
  return withRestic({ store: new SharePool(), repository }, work);
}

async function findTemplate(source: string): Promise<string> {
  if (!hasCluster())
    throw new Problem('missing', `no cluster is configured: set ${LOCATION} and ${PASSWORD}`);
  const templates = new Set(
    (await classesOf(source)).flatMap(({ policies }) => policies.backup?.secret ?? []),
  );
  const [template, other] = templates;
  if (template && !other) return template;
  throw new Problem(
    'missing',
    other
      ? `the classes of ${source} have several repositories: name one class, or give --backup-secret`
      : `${source} has no backupSecret: add that parameter to the class, or give --backup-secret`,
  );
}

async function classesOf(text: string): ReturnType<typeof listClasses> {
  if (isObjectName(text)) return [await readClass(text)];
  const source = parseSource(text);
  const near = (await listClasses(new KubeClient())).filter(
    ({ location }) => shareIdentity(location.source) === shareIdentity(source),
  );
  const exact = near.filter(({ location }) => pathIdentity(location.source) === pathIdentity(source));
  return exact.length > 0 ? exact : near;
}
