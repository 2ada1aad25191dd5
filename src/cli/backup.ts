import { open } from 'node:fs/promises';
import { Command } from 'commander';
import { isProblem, Problem } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { formatBytes } from '../base/quantity.ts';
import { formatReference } from '../base/reference.ts';
import { unattended } from '../base/time.ts';
import { backupsCalled, LATEST, listBackups, pickBackup } from '../backup/catalogue.ts';
import { clearStaleLocks, commandHostName } from '../backup/locks.ts';
import { forget, prune } from '../backup/prune.ts';
import type { Restic } from '../backup/restic.ts';
import { describeBackup, shortId } from '../backup/tags.ts';
import { backUp, describeSaved } from '../controller/backups/back-up.ts';
import { boundClaimOf } from '../controller/decide.ts';
import { hasMoverEnded } from '../controller/movers/errand.ts';
import { hasCluster, KubeClient } from '../kube/client.ts';
import { formatAge } from '../status/words.ts';
import { commandContext, findBoundClaim } from './support/claims.ts';
import { outputOption, printJson, printTable } from './support/output.ts';
import {
  addRepositoryOptions,
  resolveRepository,
  useRepository,
  type RepositoryOptions,
} from './support/repository-options.ts';
import { SOURCE_HELP, VOLUME_HELP } from './support/share-options.ts';

type Options = RepositoryOptions & { output?: string };

const EXIT_DAMAGED = 2;
const ID_HELP = `as \`backup ls\` shows it, or ${LATEST}`;
const { signal } = unattended;

export const command = new Command('backup')
  .description('make, list, remove and check backups in a restic repository')
  .addCommand(
    verb('create', "back up a claim's volume as it is now")
      .argument('<volume>', VOLUME_HELP)
      .addOption(outputOption('text'))
      .action(create),
  )
  .addCommand(
    verb('ls', 'list backups, also those of volumes and clusters that are gone')
      .argument('[volume]', VOLUME_HELP)
      .addOption(outputOption())
      .action(list),
  )
  .addCommand(
    verb('rm', 'delete backups, and free their space')
      .argument('<volume>', VOLUME_HELP)
      .argument('<id...>', ID_HELP)
      .action(remove),
  )
  .addCommand(
    verb('check', 'read back all of the repository, or one backup; exits with 2 if it is damaged')
      .argument('[volume]', VOLUME_HELP)
      .argument('[id]', ID_HELP, LATEST)
      .action(check),
  );

function verb(name: string, description: string): Command {
  return addRepositoryOptions(new Command(name)).description(description).argument('<source>', SOURCE_HELP);
}

async function create(source: string, volume: string, options: Options): Promise<void> {
  // The events that it records would be logged too.
  log.level = 'warn';
  const context = commandContext('backup');
  const { claim, pv } = await findBoundClaim(context.client, volume);
  const repository = await resolveRepository(source, boundClaimOf(pv), options);
  const saved = await backUp(context, { claim, pv, repository, origin: 'manual' });
  if (options.output === 'json') printJson({ ...saved, claim: boundClaimOf(pv) });
  else console.log(describeSaved(saved, repository));
}

async function list(source: string, volume: string | undefined, options: Options): Promise<void> {
  const repository = await resolveRepository(source, volume, options);
  const all = await useRepository(repository, (restic) => listBackups(restic, signal)).catch(
    (error: unknown) => {
      if (!isProblem(error, 'missing')) throw error;
      console.error(error.message);
      return [];
    },
  );
  const rows = (volume === undefined || all.length === 0 ? all : backupsCalled(all, volume)).map((one) => ({
    ...{
      id: one.id,
      time: one.time,
      claim: formatReference(one.claim),
      pvName: one.pv,
      origin: one.origin,
      kind: one.kind,
    },
    ...{
      storageClass: one.class,
      sizeBytes: one.size,
      dataBytes: one.bytes ?? null,
      addedBytes: one.addedBytes ?? null,
    },
  }));
  if (options.output === 'json') return printJson(rows);
  const bytes = (count: number | null): string => (count === null ? '-' : formatBytes(count));
  printTable([
    ['CLAIM', 'ID', 'TIME', 'AGE', 'DATA', 'ADDED', 'ORIGIN', 'PV'],
    ...rows.map((row) => [
      row.claim,
      shortId(row),
      row.time.replace(/\.\d+/, ''),
      formatAge(row.time),
      bytes(row.dataBytes),
      bytes(row.addedBytes),
      row.origin,
      row.pvName,
    ]),
  ]);
}

async function remove(source: string, volume: string, ids: string[], options: Options): Promise<void> {
  await useRepository(await resolveRepository(source, volume, options), async (restic) => {
    const named = backupsCalled(await listBackups(restic, signal), volume);
    const backups = [...new Set(ids.map((id) => pickBackup(named, id)))];
    const call = await lockingCall(restic);
    if (!(await forget(restic, backups, { ...call, waitFor: '2m' })))
      throw new Problem(
        'denied',
        `the server of ${restic.repository.label} lets no backup be deleted: ask its owner`,
      );
    for (const backup of backups) console.log(`removed the backup ${describeBackup(backup)}`);
    await prune(restic, call);
  });
}

async function check(
  source: string,
  volume: string | undefined,
  id: string,
  options: Options,
): Promise<void> {
  const repository = await resolveRepository(source, volume, options);
  try {
    console.log(
      await useRepository(repository, (restic) =>
        volume === undefined ? checkAll(restic) : checkOne(restic, volume, id),
      ),
    );
  } catch (error) {
    if (!isProblem(error, 'damaged')) throw error;
    console.log(error.message);
    process.exitCode = EXIT_DAMAGED;
  }
}

async function checkAll(restic: Restic): Promise<string> {
  await restic.run(['check', '--read-data', '--retry-lock', '2m'], await lockingCall(restic));
  return `read back all of ${restic.repository.label}: it is whole`;
}

/** restic checks each piece of data against its hash as it reads it. */
async function checkOne(restic: Restic, volume: string, id: string): Promise<string> {
  const backup = pickBackup(backupsCalled(await listBackups(restic, signal), volume), id);
  await using nowhere = await open('/dev/null', 'w');
  await restic.run(['dump', '--no-cache', '--retry-lock', '2m', backup.id, '/'], {
    ...(await lockingCall(restic)),
    output: nowhere.fd,
  });
  return `read back the backup ${describeBackup(backup)}: it is whole`;
}

async function lockingCall(restic: Restic): Promise<{ signal: AbortSignal; lockAs: string }> {
  await clearStaleLocks(
    restic,
    async (hostName) => hasCluster() && hasMoverEnded(new KubeClient(), hostName),
    signal,
  );
  return { signal, lockAs: commandHostName() };
}
