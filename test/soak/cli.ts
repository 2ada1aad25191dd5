import { Option, program } from 'commander';
import { startLab } from '../support/lab.ts';
import { runSoak, servers } from './soak.ts';

const { faults, ...settings } = program
  .name('npm run soak --')
  .option('--seed <number>', 'picks the faults', Number, 1)
  .option('--faults <count>', 'how many', Number, 200)
  .option('--minutes <count>', 'draw no more faults after this long', Number)
  .option('--faults-per-snapshot <count>', 'how often to take and check one', Number, 5)
  .addOption(new Option('--server <settings>').choices(Object.keys(servers)).default('usual'))
  .parse()
  .opts();

await startLab();
const startedMs = performance.now();
const elapsed = () => Math.round((performance.now() - startedMs) / 1000);
try {
  const result = await runSoak({
    ...settings,
    count: faults,
    say: (line) => console.error(`${elapsed()} s: ${line}`),
  });
  console.log(JSON.stringify({ ...result, seconds: elapsed() }, undefined, 2));
} catch (error) {
  console.error(error);
  process.exitCode = 1;
}
process.exit();
