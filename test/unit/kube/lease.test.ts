import { expect, test, vi } from 'vitest';
import { Election } from '../../../src/kube/lease.ts';

test('a leader whose renewals fail goes on, until it sees that another has the Lease', async ({
  onTestFinished,
}) => {
  vi.useFakeTimers({ toFake: ['performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const stop = new AbortController();
  const changes = [];
  const stored = (holderIdentity) => ({
    metadata: { resourceVersion: holderIdentity },
    spec: { holderIdentity, leaseDurationSeconds: 15 },
  });
  const rounds = [
    async () => stored('us'),
    async () => {
      vi.advanceTimersByTime(60_000);
      throw new Error('no answer in 30 s');
    },
  ];
  const client = {
    writeLease: () => rounds.shift()(),
    async lease() {
      if (rounds.length > 0) return undefined;
      changes.push('a rival');
      stop.abort();
      return stored('rival');
    },
  };
  await new Election(client, { namespace: 'n', name: 'l', identity: 'us' }).run(
    (leads) => changes.push(leads),
    stop.signal,
  );
  expect(changes).toEqual([true, 'a rival', false]);
});
