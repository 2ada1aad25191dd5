// @module-tag long
import { test } from 'vitest';
import { soakWith } from '../soak/short.ts';

test('a short soak on a server with durable handles loses nothing', () =>
  soakWith('durable', [
    'connection reset',
    'socket destroyed on a node',
    'server killed',
    'cut off and taken over',
  ]));
