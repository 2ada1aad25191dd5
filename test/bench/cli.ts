import { Option, program } from 'commander';
import { diskModels } from '../lab/disks/models.ts';
import { nodeNames } from '../lab/network/addresses.ts';
import { podKeys, targets } from './targets.ts';

const profiles = Object.keys(diskModels);

const { only, all, json, ...settings } = program
  .name('npm run -s bench --')
  .addOption(new Option('--only <key...>', 'run these rows alone').choices(Object.keys(targets)))
  .option('--all', 'run the rows of backups, moves and the status too, which take about 45 minutes more')
  .addOption(new Option('--node <name...>', 'where to time').choices(nodeNames).default(nodeNames))
  .addOption(new Option('--profile <name...>', "the server's disk").choices(profiles).default(profiles))
  .addOption(new Option('--repeats <count>', 'of each pair').choices(['1', '3', '5', '9']).default('5'))
  .option('--json', 'print one object instead of a table')
  .parse()
  .opts();
const keys = only ?? Object.keys(targets).filter((key) => all || !podKeys.includes(key));

// The lab's modules read these as they load. A kubelet would take of a node's one CPU, and few rows need it.
process.env.LOOPNAS_LAB_NAME ??= 'bench';
process.env.LOOPNAS_LAB_MACHINE ??= 'uml';
process.env.LOOPNAS_LAB_KUBELET ??= keys.some((key) => podKeys.includes(key)) ? 'on' : 'off';
const { startLab } = await import('../support/lab.ts');
const { toJson, toTable } = await import('./report.ts');
const { runRows } = await import('./run.ts');

await startLab();
try {
  const cases = await runRows(keys, settings);
  console.log(json ? JSON.stringify(toJson(cases)) : toTable(cases));
} catch (error) {
  console.error(error);
  process.exitCode = 1;
}
process.exit();
