import { Option, program } from 'commander';

// The lab's modules read these as they load.
process.env.LOOPNAS_LAB_NAME ??= 'long-soak';
process.env.LOOPNAS_LAB_KUBELET ??= 'off';
if ((process.env.LOOPNAS_LAB_MACHINE ??= 'uml') === 'uml') process.env.LOOPNAS_LAB_KERNELS ??= '6.1,6.1';
const { startLab } = await import('../support/lab.ts');
const { faults: known } = await import('./faults.ts');
const { runSoak, servers } = await import('./soak.ts');

const { faults, ...settings } = program
  .name('npm run soak --')
  .option('--seed <number>', 'picks the faults', Number, 1)
  .option('--faults <count>', 'how many', Number, 200)
  .addOption(new Option('--only <fault...>', 'draw from these alone').choices(Object.keys(known)))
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
