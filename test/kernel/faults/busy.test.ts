// Lets a process run for a twentieth of the time, until its own input ends.
import { expect, test } from 'vitest';
import { exec } from '../../lab/index.ts';
import { eventsOf } from '../../support/api.ts';
import { sh } from '../../support/nodes.ts';
import { bound, makeClaim, makeClass } from '../../support/storage.ts';
import { theController, workloadPid } from '../../support/workloads.ts';

const THROTTLE = String.raw`
  use IO::Select; my ($pid, $input) = ($ARGV[0], IO::Select->new(\*STDIN));
  until (do { kill 'STOP', $pid; my $ended = $input->can_read(0.38); kill 'CONT', $pid; $ended }) { select(undef, undef, undef, 0.02) }`;

test(
  'with a twentieth of a processor, the controller binds 20 claims with no warning and no restart',
  { tags: ['long'] },
  async () => {
    const controller = await theController();
    const [pid, earlierLog] = [await workloadPid(controller), await controller.log()];
    const storageClass = await makeClass();
    const throttle = exec(controller.node, ['perl', '-e', THROTTLE, pid]);
    try {
      const claims = await Promise.all(Array.from({ length: 20 }, () => makeClaim(storageClass, '16Mi')));
      for (const claim of claims) await bound(claim, storageClass);
      const events = (await Promise.all(claims.map(eventsOf))).flat();
      expect(events.filter(({ type }) => type !== 'Normal').map(({ message }) => message)).toEqual([]);
      // The kubelet restarts it only after 15 probes in a row have had no answer in 10 s.
      await sh(controller.node, 'curl -sf -m 10 --retry 14 --retry-delay 1 http://127.0.0.1:9761/healthz');
    } finally {
      throttle.stdin.end();
      await throttle;
    }
    expect(await workloadPid(controller)).toBe(pid);
    expect((await controller.log()).slice(earlierLog.length)).not.toContain('no longer leading');
  },
);

test('a command that cannot reach the API server says what it asked for, with no stack', async () => {
  const { exitCode, stderr } = await (
    await theController()
  ).exec(['env', 'KUBERNETES_SERVICE_PORT=1', 'loopnas', 'ls', 'loopnas'], { reject: false });
  expect([exitCode, stderr]).toEqual([
    1,
    expect.stringMatching(/^loopnas: asking the API server to GET \S+ failed: [^\n]+$/),
  ]);
});
