import assert from 'node:assert/strict';
import { rmSync, statfsSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { execa } from 'execa';
import { boot, crash, currentSettings, cut, heal, nodeAddresses, waitFor } from '../lab/index.ts';
import { abortConnections, otherThan, sh, tryMount } from '../support/nodes.ts';
import { copiesBeside } from '../support/snapshots.ts';
import { kernelOf } from '../support/versions.ts';
import { agentReady } from '../support/workloads.ts';

const FULL = /No space left|Input\/output error|Read-only/;

async function restartServer({ server, usualConfig }, { ms }, moreConfig) {
  await server.stop();
  writeFileSync(server.configFile, usualConfig + moreConfig);
  await sleep(ms);
  await server.start();
}

function cutPower({ server, tracks }, { ms }) {
  const cycle = async () => {
    await server.cutPower();
    await sleep(ms / 4);
    await server.start();
  };
  return tracks.reduce((work, { stream }) => (stream ? () => stream.during(work) : work), cycle)();
}

// The sleeps here are the lengths of the faults.
export const faults = {
  'server killed': (soak, draw) => restartServer(soak, draw, ''),
  // Until the next restart, the kernel has to send large writes in small parts.
  'server back with few credits': (soak, draw) =>
    restartServer(soak, draw, '[global]\nsmb2 max credits = 32\n'),
  'power cut': cutPower,
  'power cut during a snapshot': (soak, draw) =>
    soak.checkSnapshot(async (volume, taking) => {
      const isAsked = () => copiesBeside(volume).some((name) => name.endsWith('.json'));
      await waitFor('the request for a snapshot', isAsked, { intervalMs: 20 });
      await Promise.race([sleep(draw.ms), taking]);
      await cutPower(soak, draw);
    }),
  'connection reset': (soak, { node }) => soak.server.reset(nodeAddresses(node).address),
  // Linux 6.12 cannot outlast this: test/stock-kernel/destroyed-sockets.test.ts shows what it does.
  'socket destroyed on a node': (soak, { node }) =>
    Promise.all(
      [node, otherThan(node)]
        .filter((name) => kernelOf(name) !== '6.12')
        .map((name) => abortConnections(name, soak.server)),
    ),
  'share full': async (soak, { track }) => {
    const ballast = `${soak.server.shareDir}/ballast`;
    const { bavail, bsize } = statfsSync(soak.server.shareDir);
    await execa('fallocate', [`-l${(bavail - 700) * bsize}`, ballast]);
    await assert.rejects(
      sh(track.node, 'dd if=/dev/zero of="$1/filler" bs=1M count=400 oflag=direct conv=fsync', track.path),
      FULL,
    );
    rmSync(ballast);
    await Promise.all(soak.tracks.map((each) => soak.handOver(each, FULL)));
    await sh(track.node, 'rm -f "$1/filler"', track.path);
  },
  'short cut': async (_, { node, ms }) => {
    await cut(node);
    await sleep(ms);
    await heal(node);
  },
  'agent killed': async (soak, { node }) => {
    await soak.agents[node].stop();
    await soak.startAgent(node);
  },
  'fault during a handover': async (soak, draw) => {
    const fault = faults[['server killed', 'connection reset', 'agent killed'][draw.variant % 3]];
    await Promise.all([soak.handOver(draw.track), sleep(draw.ms / 3).then(() => fault(soak, draw))]);
  },
  'server killed with a rival waiting': async (soak, draw) => {
    const { node, volume } = draw.track;
    const [answer] = await Promise.all([
      tryMount(otherThan(node), volume, { pluginDir: soak.pluginDir }),
      sleep(1000).then(() => faults['server killed'](soak, draw)),
    ]);
    assert.equal(answer.status, 'Failure');
  },
  'cut off and taken over': async (soak, { track: { node } }) => {
    await cut(node);
    const stale = await soak.takeFrom(node);
    await heal(node);
    for (const { writer, stream } of stale) {
      assert.notEqual(await writer.ended, '');
      assert.notEqual(await stream?.ended(), '');
    }
    await Promise.all(stale.map((track) => soak.disown(track)));
  },
  'node crashed': async (soak, { track: { node } }) => {
    await crash(node);
    await Promise.all([soak.takeFrom(node), boot(node).then(() => agentReady(node))]);
    await soak.startAgent(node);
  },
};

const weights = {
  'server killed': 14,
  'power cut': 8,
  'power cut during a snapshot': 2,
  'server back with few credits': 8,
  'connection reset': 22,
  'socket destroyed on a node': 5,
  'share full': 3,
  'short cut': 12,
  'agent killed': 6,
  'fault during a handover': 13,
  'server killed with a rival waiting': 2,
  'cut off and taken over': 4,
  'node crashed': 1,
};

/** The names to draw from. User-Mode Linux cannot destroy a socket, and a fault that does nothing must not count. */
export function fillUrn() {
  return Object.entries(weights)
    .filter(([name]) => name !== 'socket destroyed on a node' || currentSettings().machine === 'qemu')
    .flatMap(([name, weight]) => Array(weight).fill(name));
}
