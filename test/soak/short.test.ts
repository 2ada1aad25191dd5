import { test } from 'vitest';
import { soakWith } from './short.ts';

test('a short soak on a server with the usual settings loses nothing', () =>
  soakWith('usual', ['server back with few credits', 'share full', 'power cut', 'agent killed']));
