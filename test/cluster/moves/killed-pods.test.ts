// @module-tag long
import { test } from 'vitest';
import { drill } from '../../support/move-drill.ts';

test.for(['controller', 'mover', 'agent'])(
  'when the %s is killed at each step of a move, the claim keeps all its data',
  (victim, context) => drill(context, victim),
);
