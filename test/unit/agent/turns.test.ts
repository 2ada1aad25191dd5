import { beforeEach, expect, test, vi } from 'vitest';
import { takeTurn } from '../../../src/agent/kinds/image/turns.ts';
import { withDeadline } from '../../../src/base/time.ts';

const DEADLINE_MS = 100_000;

beforeEach(() => {
  vi.useFakeTimers();
  return () => vi.useRealTimers();
});

/** Mounts share one processor, so each takes as much longer as there are others at work. */
async function storm(count, secondsEach, share = 'nas') {
  let working = 0;
  const mountOne = async (progress) => {
    using _turn = await takeTurn(share, progress);
    working++;
    for (let done = 0; done < secondsEach; done += 1 / working)
      await new Promise((resolve) => setTimeout(resolve, 1000));
    working--;
  };
  const calls = Promise.allSettled(Array.from({ length: count }, () => withDeadline(DEADLINE_MS, mountOne)));
  await vi.advanceTimersByTimeAsync(2 * count * Math.min(secondsEach, 10) * 1000);
  return (await calls).map(({ status }) => status);
}

test('fifty mounts that together take far longer than one deadline all finish', async () => {
  expect(await storm(50, 5)).toEqual(Array(50).fill('fulfilled'));
});

test('behind mounts that never end, each call still fails at its deadline, and another share does not wait', async () => {
  const stuck = Array.from({ length: 20 }, () =>
    withDeadline(DEADLINE_MS, (progress) =>
      takeTurn('dead', progress).then(() => new Promise(() => undefined)),
    ).catch(({ message }) => message),
  );
  expect(await storm(1, 1, 'other')).toEqual(['fulfilled']);
  await vi.advanceTimersByTimeAsync(DEADLINE_MS);
  expect(await Promise.all(stuck)).toEqual(Array(20).fill(expect.stringContaining('not done after 100 s')));
});
