// Runs before each file of a tier. The file gets a lab to itself, so its tests may hurt whole nodes while other
// files run. The lab's modules read its name as they load, so they are imported late.
import { once } from 'node:events';
import { createServer } from 'node:net';
import { afterAll, beforeAll } from 'vitest';

const { LOOPNAS_TEST_TIER: tier, LOOPNAS_TEST_DOWN_AFTER: shortTiers = '' } = process.env;
process.env.LOOPNAS_LAB_NAME = await takeFreeLab();
const { startLab } = await import('./lab.ts');
const { down } = await import('../lab/down.ts');
const { spreadNodes } = await import('../lab/nodes/processors.ts');

if (process.env.LOOPNAS_LAB_MACHINE === 'uml') {
  const ending = new AbortController();
  beforeAll(() => void spreadNodes(ending.signal));
  afterAll(() => ending.abort());
}
beforeAll(() => startLab(), 30 * 60_000);
if (shortTiers.split(',').includes(tier)) afterAll(() => down());

/** A socket with the lab's name marks it as taken, until the file's process ends, however it ends. */
async function takeFreeLab() {
  for (let number = 1; ; number++) {
    const mark = createServer().listen(`\0loopnas-lab-${tier}-${number}`).unref();
    try {
      await once(mark, 'listening');
      return `${tier}-${number}`;
    } catch (error) {
      if (error.code !== 'EADDRINUSE') throw error;
    }
  }
}
