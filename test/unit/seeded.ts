import fc from 'fast-check';

// The same cases on every run. LOOPNAS_SEED tries others.
fc.configureGlobal({ seed: Number(process.env.LOOPNAS_SEED ?? 20261221), numRuns: 300 });

export { fc };
