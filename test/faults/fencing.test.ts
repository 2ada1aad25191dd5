// @module-tag long
// The direction that the tier `main` leaves out.
import { describe } from 'vitest';
import { fencingTests } from '../support/fencing.ts';
import { pairs } from '../support/nodes.ts';

describe.each(pairs.slice(1))('$holder is cut off, and $other takes over', fencingTests);
