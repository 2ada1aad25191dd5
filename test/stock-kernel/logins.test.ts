// The limit on failed logins needs the nftables of a stock kernel.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { exec, nodeAddresses, nodeNames, waitFor } from '../lab/index.ts';
import { inVolume, mount, sh, unmountEventually } from '../support/nodes.ts';
import { login, makeClass, makeVolume, ownServer, unique } from '../support/storage.ts';
import { agentOn } from '../support/workloads.ts';

// Buffered writes that never pause, so that some wait whenever the connection breaks.
const WRITE =
  'while dd if=/dev/zero of="$1/$$" bs=64k count=16 conv=fsync status=none 2>/dev/null || [ ! -e "$2" ]; do sleep 0.05; done';

// A flush with nothing to write, which Linux 6.12 repeats for as long as its process lives.
const FLUSH = `
import os, sys
fd = os.open(sys.argv[1] + '/flushed', os.O_WRONLY | os.O_CREAT)
print(os.getpid(), flush=True)
while True: os.fsync(fd)`;

for (const node of nodeNames)
  test.concurrent(
    `after a change of password ${node} fails few logins, no busy mount hangs, and other users go on`,
    { tags: node === 'node2' ? ['long'] : [] },
    async (context) => {
      const server = await ownServer(context, { global: { 'log level': '0 auth_audit:2' } });
      const kim = { username: 'kim', password: 'unchanged' };
      await server.setUser(kim.username, kim.password);
      const image = await makeVolume(await makeClass({}, { server }), '64Mi');
      const folder = (name) => ({ options: { source: `${server.source}/${name}`, volumeType: 'directory' } });
      const paths = [await mount(node, image)];
      for (const name of 'abcde') paths.push(await mount(node, folder(name)));
      const bystander = await mount(node, folder('kim'), { secret: kim });
      const mayEnd = `/run/${unique('may-end')}`;
      const writers = paths.slice(0, 3).map((path) => sh(node, WRITE, path, mayEnd));
      const agentPid = await (await agentOn(node)).containerPid();
      const learnt = () =>
        sh(node, 'chroot "/proc/$1/root" nft list ruleset | grep -c "elements = { 0x"', agentPid);
      await waitFor('the rules to know each mount', async () => Number(await learnt()) > paths.length, {
        intervalMs: 2000,
      });

      // A right password gets through, also when all mounts send it at once.
      await server.reset();
      for (const path of paths)
        await waitFor('a reconnect', () =>
          sh(node, 'touch "$1/before"; sync "$1/before" "$1"; echo done', path),
        );

      const flusher = exec(node, ['python3', '-c', FLUSH, paths[3]], { reject: false });
      const flusherPid = String((await once(flusher.stdout, 'data'))[0]).trim();
      await server.setUser(login.username, 'changed');
      await sh(node, 'touch "$1"', mayEnd);
      await server.stop();
      await server.start();
      await waitFor('the agent to give up the folders', async () => {
        const notes = await sh(node, 'ls /run/loopnas/share-notes');
        return notes.split('shut-down').length > 5;
      });
      // As the kubelet does once the pods are replaced. A call that hangs for good would outlast this.
      await sh(
        node,
        'kill -9 "$1" 2>/dev/null || true; pkill -9 -f "^dd .*of=($2)/" || true',
        flusherPid,
        paths.join('|'),
      );
      await Promise.all([...writers, flusher]);
      expect(
        await waitFor("kim's mount", () => sh(node, 'echo after >"$1/file"; cat "$1/file"', bystander)),
      ).toBe('after');
      for (const path of [...paths, bystander]) await unmountEventually(node, path);
      await waitFor(
        `${node} to leave the server alone`,
        async () => !(await sh(node, 'ss -Htn state established state syn-sent dst "$1"', server.address)),
      );

      const failures =
        readFileSync(server.logFile, 'utf8').match(
          new RegExp(`^ *Auth: .*WRONG_PASSWORD.*ipv4:${nodeAddresses(node).address}:`, 'gm'),
        ) ?? [];
      console.log(`${node} failed ${failures.length} logins`);
      expect(failures.length).toBeGreaterThan(0);
      expect(failures.length).toBeLessThanOrEqual(5);
      expect(await inVolume(node, image, 'ls before', { secret: { ...login, password: 'changed' } })).toBe(
        'before',
      );
    },
  );
