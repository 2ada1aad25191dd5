import { expect, test, vi } from 'vitest';
import { unattended } from '../../../src/base/time.ts';
import { markerName } from '../../../src/volume/format/layout.ts';
import { askHolder } from '../../../src/volume/snapshots/request.ts';
import { WorkFolder } from '../../../src/volume/format/work-folder.ts';

const clock = vi.hoisted(() => ({ seconds: 0 }));
vi.mock('node:timers/promises', () => ({ setTimeout: async (ms) => void (clock.seconds += ms / 1000) }));

const marker = { generation: 0, mode: 'write', holderId: 'ab', holderName: 'node1' };
const [untouched, begun] = [{ state: 'open' }, { state: 'open', activity: 'copying', at: 'then' }];
const copied = { state: 'copied', sizeBytes: 1, revision: 'r' };

/** `answerAt` gives the request's content after so many seconds. */
function ask(answerAt, { heldForSeconds = Infinity } = {}) {
  clock.seconds = 0;
  const share = {
    describe: (path) => `//nas/${path}`,
    writeText: async () => undefined,
    readText: async () => JSON.stringify(answerAt(clock.seconds)),
    names: async () => (clock.seconds < heldForSeconds ? [markerName(marker)] : []),
  };
  return askHolder(new WorkFolder(share, '', 'id'), { folder: 'volume', marker }, unattended);
}

test('a copy outlasts an agent that takes two minutes to restart', async () => {
  expect(await ask((seconds) => (seconds < 120 ? begun : copied))).toEqual(copied);
});

test.for([
  ['never answers', untouched, 40],
  ['begins and never comes back', begun, 180],
])('an agent that %s is given up', async ([, answer, seconds]) => {
  await expect(ask(() => answer)).rejects.toThrow('on node1, whose agent does not answer');
  expect(Math.floor(clock.seconds)).toBe(seconds);
});

test('the wait for a silent agent ends within seconds of an unmount', async () => {
  await expect(ask(() => begun, { heldForSeconds: 30 })).rejects.toThrow('the volume was unmounted');
  expect(clock.seconds).toBeLessThan(35);
});
