// Loaded into a loopnas process with --require. Each SIGUSR2 moves its clocks on by a minute.
const { performance } = globalThis;
const [RealDate, realNow] = [Date, performance.now.bind(performance)];
let skippedMs = 0;

const now = () => RealDate.now() + skippedMs;
globalThis.Date = new Proxy(RealDate, {
  construct: (_, args) => new RealDate(...(args.length > 0 ? args : [now()])),
  get: (_, key) => (key === 'now' ? now : RealDate[key]),
});
performance.now = () => realNow() + skippedMs;

process.on('SIGUSR2', () => {
  skippedMs += 60_000;
  console.error('skipped a minute');
});
