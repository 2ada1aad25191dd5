import { once } from 'node:events';
import { connect, type IncomingHttpHeaders } from 'node:http2';
import { createConnection } from 'node:net';
import { text } from 'node:stream/consumers';
import { Command } from 'commander';
import { hasCode, Problem } from '../base/errors.ts';
import type { Status } from '../status/model.ts';
import { statusSocket } from '../status/socket.ts';
import { ago, headline, NONE, percent, size } from '../status/words.ts';
import { outputOption, printJson, printTable } from './support/output.ts';

export const command = new Command('status')
  .summary('show whether all is well, in the whole cluster')
  .description(
    "Show the cluster's problems, shares, volumes, work and agents, and the data that no claim has. Exits with 1 if something needs a person.",
  )
  .addOption(outputOption())
  .action(run);

async function run({ output }: { output: string }): Promise<void> {
  const status = await ask();
  if (output === 'json') printJson(status);
  else print(status);
  if (status.problems.length > 0) process.exitCode = 1;
}

async function ask(): Promise<Status> {
  const socket = createConnection(statusSocket());
  await once(socket, 'connect').catch((error: unknown) => {
    if (!hasCode(error, 'ENOENT', 'ECONNREFUSED')) throw error;
    throw new Problem('unreachable', 'the controller is starting: try again in a moment');
  });
  // The request reports the same error.
  const session = connect('http://controller', { createConnection: () => socket }).on(
    'error',
    () => undefined,
  );
  try {
    const request = session.request({ ':path': '/api/status?arrival' });
    const [headers] = (await once(request, 'response')) as [IncomingHttpHeaders];
    const body = await text(request);
    if (Number(headers[':status']) !== 200) throw new Problem('busy', body);
    return JSON.parse(body) as Status;
  } finally {
    session.destroy();
  }
}

function print({ isLeader, problems, shares, volumes, work, agents, unclaimed }: Status): void {
  console.log(headline(problems.length));
  if (!isLeader) console.log('This controller is not the leader, so work and its failures are missing here.');
  for (const { subject, message, command } of problems)
    console.log(`\n${printable(`${subject}: ${message}`)}\n    ${printable(command)}`);

  printSection(
    ['SHARE', 'STATE', 'FREE', 'SIZE', 'VOLUMES', 'SNAPSHOTS', 'TRASH', 'CLASSES'],
    shares.map(({ source, state, freeBytes, totalBytes, contents, classes }) => [
      ...[source, state, size(freeBytes), size(totalBytes)],
      ...[contents?.volumeBytes, contents?.snapshotBytes, contents?.trashBytes].map(size),
      classes.join(','),
    ]),
  );
  if (shares.length === 0) console.log('\nThere is no StorageClass with the provisioner loopnas yet.');
  if (
    shares.some(
      ({ state, contents, totalBytes }) => state === 'unknown' || (state === 'up' && totalBytes && !contents),
    )
  )
    console.log('A share is still being read: ask again for what it holds.');
  printSection(
    ['CLAIM', 'HEALTH', 'SIZE', 'BYTES', 'INODES', 'POD', 'NODE', 'SNAPSHOT', 'BACKUP'],
    volumes.map(({ claim, health, sizeBytes, fill, pods, nodes, snapshots, newestBackupAt }) => [
      ...[
        claim,
        health,
        size(sizeBytes),
        percent(fill?.bytes),
        percent(fill?.inodes),
        pods.join(','),
        nodes.join(','),
      ],
      ...[snapshots?.newestAt, newestBackupAt].map(ago),
    ]),
  );
  printSection(
    ['UNDER WAY', 'FOR', 'PROGRESS'],
    work.map(({ task, subject, progress }) => [task, subject, progress]),
  );
  printSection(
    ['NODE', 'AGENT', 'VERSION', 'MOUNTS'],
    agents.map(({ node, state, version, volumes }) => [node, state, version ?? NONE, String(volumes)]),
  );
  printSection(
    ['NO CLAIM HAS', 'STATE', 'USED', 'TO GET IT'],
    unclaimed.map(({ claim, pvName, state, usedBytes, command }) => [
      claim ?? pvName,
      state,
      size(usedBytes),
      command,
    ]),
  );
}

function printSection(header: string[], rows: string[][]): void {
  if (rows.length === 0) return;
  console.log();
  printTable([header, ...rows.map((row) => row.map((cell) => printable(cell) || NONE))]);
}

/** A name on a share could otherwise send commands to the terminal. */
function printable(words: string): string {
  return words.replace(/\p{Cc}/gu, ' ');
}
