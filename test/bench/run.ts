// Which rows run in which cases.
import { kernelOf } from '../support/versions.ts';
import { backupKeys, runBackupRows } from './backup-rows.ts';
import { runProvisionRow, runScaleRows, scaleKeys } from './controller-rows.ts';
import { largeKeys, runAgentRow, runLargeRows, startEmptyRow } from './footprint-rows.ts';
import { runListRow } from './list-row.ts';
import { runMoveRow } from './move-row.ts';
import { inPlace } from './place.ts';
import { describeCase } from './report.ts';
import { runSnapshotRows, snapshotKeys } from './snapshot-rows.ts';
import { runStatusRows, statusKeys } from './status-rows.ts';
import { runStormRow } from './storm-row.ts';
import { runVolumeRows, volumeKeys } from './volume-rows.ts';

/**
 * Those with `once` take minutes, and run only on the last node with the first profile. The storm is bound by the
 * node's CPU, and runs only with the last, whose quick disk leaves it the least to gain.
 */
const groups = [
  { keys: volumeKeys, run: runVolumeRows },
  { keys: snapshotKeys, run: runSnapshotRows },
  { keys: ['mountStorm'], run: runStormRow, pick: (profiles) => profiles.slice(-1) },
  { keys: ['provision'], run: runProvisionRow },
  { keys: ['listSeconds'], run: runListRow, once: true },
  { keys: largeKeys, run: runLargeRows, once: true },
  { keys: scaleKeys, run: runScaleRows, once: true },
  { keys: backupKeys, run: runBackupRows, once: true },
  { keys: ['moveDowntime'], run: runMoveRow, once: true },
  { keys: statusKeys, run: runStatusRows, once: true },
];

/** Gives the cases, and tells of each as it ends. */
export async function runRows(keys, { node: nodes, profile: profiles, repeats }) {
  const [cases, startedMs] = [[], performance.now()];
  const wants = (...some) => some.some((key) => keys.includes(key));
  const reportOn = ({ node, profile }) =>
    function report(key, result) {
      if (!wants(key)) return;
      cases.push({ key, node, kernel: kernelOf(node), profile, ...result });
      console.error(`${Math.round((performance.now() - startedMs) / 1000)} s: ${describeCase(cases.at(-1))}`);
    };

  const finishEmptyRow = wants('emptyMiB') ? await startEmptyRow(reportOn) : undefined;
  for (const group of groups.filter((each) => wants(...each.keys)))
    for (const node of group.once ? nodes.slice(-1) : nodes)
      for (const profile of group.once ? profiles.slice(0, 1) : (group.pick?.(profiles) ?? profiles))
        await inPlace({ node, profile }, (place) =>
          group.run({ ...place, repeats: Number(repeats), wants, report: reportOn(place) }),
        );
  await finishEmptyRow?.();
  if (wants('agentMiB')) await runAgentRow(reportOn);
  return cases;
}
