// Runs before each file of a tier. A worker has a lab to itself, so that a test may hurt whole nodes while
// other files run. The lab's modules read its name as they load, so they are imported late.
import { beforeAll } from 'vitest';

process.env.LOOPNAS_LAB_NAME = `${process.env.LOOPNAS_TEST_TIER}-${process.env.VITEST_POOL_ID}`;
const { startLab } = await import('./lab.ts');

beforeAll(() => startLab(), 30 * 60_000);
