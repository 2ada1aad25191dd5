import { Option, program } from 'commander';
import { nodeNames } from '../lab/index.ts';
import { startLab } from '../support/lab.ts';
import { stopController } from '../support/workloads.ts';
import { backupKeys, runBackupRows } from './backup-rows.ts';
import { controllerKeys, runControllerRows } from './controller-rows.ts';
import { runAgentRow, startEmptyRow } from './footprint-rows.ts';
import { runMoveRow } from './move-row.ts';
import { inPlace } from './place.ts';
import { describeCase, targets, toJson, toTable } from './report.ts';
import { runSnapshotRows, snapshotKeys } from './snapshot-rows.ts';
import { runStormRow, STORM_DELAY_MS } from './storm-row.ts';
import { runVolumeRows, volumeRows } from './volume-rows.ts';

const COUNTS = ['1', '3', '5', '9'];

const { only, node, delay, repeats, longRepeats, json } = program
  .name('npm run -s bench --')
  .addOption(new Option('--only <key...>', 'run these rows alone').choices(Object.keys(targets)))
  .addOption(new Option('--node <name...>', 'where to time').choices(nodeNames).default(nodeNames))
  .addOption(
    new Option('--delay <ms...>', 'what to add to a round trip').choices(['0', '1']).default(['0', '1']),
  )
  .addOption(new Option('--repeats <count>').choices(COUNTS).default('3'))
  .addOption(
    new Option('--long-repeats <count>', 'of smallFiles, provision, mountStorm and the backups')
      .choices(COUNTS)
      .default('1'),
  )
  .option('--json', 'print one object instead of a table')
  .parse()
  .opts();

const keys = only ?? Object.keys(targets);
const places = node.flatMap((name) => delay.map((ms) => ({ node: name, delayMs: Number(ms) })));
const cases = [];
const settings = { repeats: Number(repeats), longRepeats: Number(longRepeats), report };

await startLab();
const startedMs = performance.now();
try {
  await run();
  console.log(json ? JSON.stringify(toJson(cases)) : toTable(cases));
} catch (error) {
  console.error(error);
  process.exitCode = 1;
}
process.exit();

async function run() {
  const finishEmptyRow = keys.includes('emptyMiB') ? await startEmptyRow(settings) : undefined;
  const inVolume = Object.keys(volumeRows).filter((key) => keys.includes(key));
  if (inVolume.length > 0)
    for (const where of places) await inPlace(where, (place) => runVolumeRows(place, inVolume, settings));
  if (snapshotKeys.some((key) => keys.includes(key)))
    for (const where of places) await inPlace(where, (place) => runSnapshotRows(place, keys, settings));
  // A first backup takes minutes, so each node makes it with the longest delay alone.
  for (const name of backupKeys.some((key) => keys.includes(key)) ? node : [])
    await inPlace(
      places.findLast((where) => where.node === name),
      (place) => runBackupRows(place, keys, settings),
    );
  for (const name of keys.includes('moveDowntime') ? node : [])
    await inPlace(
      places.findLast((where) => where.node === name),
      (place) => runMoveRow(place, settings),
    );
  for (const name of keys.includes('mountStorm') ? node : [])
    await inPlace({ node: name, delayMs: STORM_DELAY_MS }, (place) => runStormRow(place, settings));
  await finishEmptyRow?.();
  if (keys.includes('agentMiB')) await runAgentRow(settings);
  if (controllerKeys.some((key) => keys.includes(key))) await runWithOwnController();
}

async function runWithOwnController() {
  const resume = await stopController();
  try {
    for (const where of places) {
      // A thousand claims take minutes, so they are made in one case.
      const here = keys.filter(
        (key) => key === 'provision' || (controllerKeys.includes(key) && where === places.at(-1)),
      );
      if (here.length > 0) await inPlace(where, (place) => runControllerRows(place, here, settings));
    }
  } finally {
    await resume();
  }
}

function report(key, place, result) {
  const entry = { key, node: place.node, delayMs: place.delayMs, ...result };
  cases.push(entry);
  const seconds = Math.round((performance.now() - startedMs) / 1000);
  console.error(`${seconds} s: ${key} ${describeCase(entry).filter(Boolean).join('; ')}`);
}
