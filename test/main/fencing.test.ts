// The other direction is in the tier `faults`, which keeps `npm test` short.
import { describe } from 'vitest';
import { fencingTests } from '../support/fencing.ts';
import { pairs } from '../support/nodes.ts';

describe.each(pairs.slice(0, 1))('$holder is cut off, and $other takes over', fencingTests);
