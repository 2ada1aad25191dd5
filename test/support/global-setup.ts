import { up } from '../lab/index.ts';
import { startApiProxy } from './api.ts';

// Each project calls this, in the one main process.
const shared = globalThis as { labSetUp?: Promise<() => void> };

export default async function setUp() {
  shared.labSetUp ??= (process.env.LOOPNAS_LAB_IS_UP ? Promise.resolve() : up()).then(startApiProxy);
  return shared.labSetUp;
}
