import { readdirSync, readFileSync, readlinkSync, rmSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { httpPorts, nodeNames, waitFor } from '../../lab/index.ts';
import { eventOf } from '../../support/api.ts';
import {
  callShim,
  inVolume,
  mount,
  mountEventually,
  noTracesOf,
  pairs,
  sh,
  tryMount,
  unmount,
  unmountEventually,
} from '../../support/nodes.ts';
import {
  bound,
  damageIn,
  imageOf,
  makeClaim,
  makeClass,
  makeVolume,
  MiB,
  namesIn,
  ownServer,
} from '../../support/storage.ts';
import { agentOn, metricsOf, theController, workloadPid } from '../../support/workloads.ts';
import { startReader, startWriter, stepsFound } from '../../support/writer.ts';

/** Asks for a volume until stopped, like a pod that waits for it. */
function keepAsking(node, volume) {
  let isStopped = false;
  const answers = [];
  const asking = (async () => {
    while (!isStopped) answers.push(await tryMount(node, volume));
  })();
  return { answers, stop: () => ((isStopped = true), asking) };
}

test.concurrent(
  'writers outlast a server that is killed for 5 s and for 3 minutes, and waiting pods take nothing',
  { tags: ['long'] },
  async (context) => {
    const server = await ownServer(context);
    const storageClass = await makeClass({}, { server });
    const cases = await Promise.all(
      pairs.flatMap(({ holder, other }) =>
        ['busy', 'idle'].map(async (load) => {
          const volume = await makeVolume(storageClass);
          const path = await mount(holder, volume);
          const reader = load === 'busy' && startReader(holder, path);
          return {
            reader,
            holder,
            volume,
            path,
            writer: load === 'busy' && startWriter(holder, path, { pauseSeconds: 0.05 }),
            rival: keepAsking(other, volume),
          };
        }),
      ),
    );
    const writers = cases.flatMap(({ writer }) => writer || []);

    for (const outageMs of [5000, 180_000]) {
      await Promise.all(writers.map((writer) => writer.advance()));
      // So that the writes are waiting for answers. stock-kernel/broken-send.test.ts has the other case.
      await server.freeze();
      await sleep(2000);
      await server.stop();
      await sleep(outageMs); // the fault itself
      await server.start();
      await Promise.all(writers.map((writer) => writer.advance()));
      // A refusal that began after the return shows that the holder has its lock again.
      await Promise.all(
        cases.map(({ holder, rival }) => {
          const known = rival.answers.length + 1;
          return waitFor('a fresh refusal', () =>
            rival.answers.slice(known).some(({ message }) => message?.includes(`in use by ${holder}`)),
          );
        }),
      );
    }

    for (const { rival } of cases) void rival.stop();
    await Promise.all(
      cases.map(async ({ holder, volume, path, writer, reader, rival }) => {
        await rival.stop();
        if (reader) expect(await reader.stop()).toBe('');
        expect(rival.answers.filter(({ status }) => status === 'Success')).toEqual([]);
        if (writer) expect(await writer.stop()).toBe('');
        await sh(holder, 'echo still writable > "$1/after"; sync "$1/after"', path);
        await unmount(holder, path);
        expect(namesIn(volume.dir)).toEqual(['disk-0.img', 'volume.json']);
        expect(await damageIn(volume)).toBe('');
      }),
    );
  },
);

test.concurrent('the server holds every image open for synchronous writes', async () => {
  const storageClass = await makeClass();
  const O_SYNC = 0o4010000;
  for (const node of nodeNames) {
    const volume = await makeVolume(storageClass);
    const path = await mount(node, volume);
    expect(serverFlags(imageOf(volume)).map((flags) => flags & O_SYNC)).toEqual([O_SYNC]);
    await unmount(node, path);
  }
});

test.concurrent(
  'ten calls stuck on a dead share hold up neither another share nor the probes',
  { tags: ['long'] },
  async (context) => {
    const server = await ownServer(context);
    const deadClass = await makeClass({}, { server });
    const volumes = await Promise.all(Array.from({ length: 3 }, () => makeVolume(deadClass, '16Mi')));
    const path = await mount('node2', volumes[0]);
    const workloads = [await agentOn('node2'), await theController()];
    const pids = () => Promise.all(workloads.map(workloadPid));
    const pidsBefore = await pids();

    await server.stop();
    const stuck = Array.from({ length: 10 }, (_, index) => tryMount('node2', volumes[index % 3]));
    const stuckClaims = await Promise.all(Array.from({ length: 10 }, () => makeClaim(deadClass, '16Mi')));
    expect(await inVolume('node2', await makeVolume(await makeClass()), 'echo alive > f; cat f')).toBe(
      'alive',
    );
    for (const port of Object.values(httpPorts))
      expect(await sh('node2', 'curl -sf -m 20 "http://127.0.0.1:$1/healthz"', port)).toBe('ok');
    await waitFor('the metric', async () =>
      (await metricsOf(await agentOn('node2'))).includes(`loopnas_share_up{share="${deadClass.source}"} 0`),
    );
    expect(await callShim('node2', ['unmount', path])).toMatchObject({
      status: 'Failure',
      message: expect.stringContaining('does not answer'),
    });
    await eventOf(stuckClaims[0], /ProvisioningFailed: .*(does not answer|refuses connections)/);
    for (const answer of await Promise.all(stuck)) expect(answer.message).toContain('does not answer');

    await server.start();
    await unmountEventually('node2', path);
    await Promise.all(stuckClaims.map((claim) => bound(claim, deadClass)));
    await noTracesOf('node2', deadClass, ...volumes);
    expect(await pids(), 'neither has restarted').toEqual(pidsBefore);
  },
);

test.concurrent.for(nodeNames)(
  'when the share fills up, claims say so, and %s later finds all acknowledged data',
  { tags: ['long'] },
  async (node, context) => {
    const server = await ownServer(context, { sizeMiB: 64 });
    const storageClass = await makeClass({}, { server });
    const volume = await makeVolume(storageClass);
    await eventOf(volume.claim, /Overcommitted: the volume is 1 GiB, but .* has only .* free/);
    const ballast = `${server.shareDir}/ballast`;
    writeFileSync(ballast, Buffer.alloc(48 * MiB, 1));
    const path = await mount(node, volume);
    const writer = startWriter(node, path, { pauseSeconds: 0.01 });
    await writer.advance();

    await sh(node, 'dd if=/dev/zero of="$1/big" bs=1M count=24 conv=fsync || true', path);
    expect(await writer.ended).toMatch(/No space|Input\/output|Read-only/);
    const claim = await makeClaim(storageClass);
    await eventOf(claim, /ProvisioningFailed: the share .* is (too )?full/);

    rmSync(ballast);
    await unmount(node, path);
    const again = await mountEventually(node, volume);
    expect((await stepsFound(node, again, writer))[0]).toBeGreaterThanOrEqual(writer.acknowledged);
    await unmount(node, again);
    expect(await damageIn(volume)).toBe('');
    await bound(claim, storageClass);
  },
);

/** The open flags with which processes on this machine hold a file. */
function serverFlags(file) {
  const orNothing = (read) => {
    try {
      return read();
    } catch {
      return []; // the process or the descriptor has gone meanwhile
    }
  };
  const pids = readdirSync('/proc').filter((name) => /^\d+$/.test(name));
  return pids.flatMap((pid) =>
    orNothing(() => readdirSync(`/proc/${pid}/fd`)).flatMap((fd) =>
      orNothing(() =>
        readlinkSync(`/proc/${pid}/fd/${fd}`) === file
          ? [parseInt(/flags:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/fdinfo/${fd}`, 'utf8'))[1], 8)]
          : [],
      ),
    ),
  );
}
