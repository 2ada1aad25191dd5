// Seeded random faults against writers whose acknowledged fsyncs are counted outside the nodes.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { xoroshiro128plus } from 'pure-rand/generator/xoroshiro128plus';
import { uniformInt } from 'pure-rand/distribution/uniformInt';
import { boot, crash, cut, heal, nodeNames, startServer, waitFor } from '../lab/index.ts';
import {
  failedSends,
  mount,
  resetConnections,
  stopsAtFailedSend,
  tryMount,
  unmount,
  uptimeOf,
} from '../support/nodes.ts';
import { damageIn, makeClass, makeVolume, unique } from '../support/storage.ts';
import { agentReady, startBeside } from '../support/workloads.ts';
import { startWriter, stepsFound } from '../support/writer.ts';

// Agents of its own, since the kubelet would wait up to five minutes to restart one that is killed so often.
const pluginDir = '/var/lib/kubelet/loopnas-test/soak';
const AGENT = ['loopnas', 'agent', '--csi=off', '--run-dir=/run/loopnas/soak', `--plugin-dir=${pluginDir}`];
const PATIENCE = { timeoutMs: 300_000, intervalMs: 200 };

const otherThan = (node) => nodeNames.find((name) => name !== node);

class Soak {
  agents = {};
  /** Each is `{ volume, node, path, writer, ended }`; `ended` has the earlier writers, and the steps that the next owner found. */
  tracks = [];
  takeoverSeconds = [];
  stoppedBySends = 0;

  constructor(seed) {
    const generator = xoroshiro128plus(seed);
    this.below = (limit) => uniformInt(generator, 0, limit - 1);
  }

  async start() {
    this.server = await startServer({ name: unique('soak') });
    const storageClass = await makeClass({}, { server: this.server });
    await Promise.all(nodeNames.map((node) => this.startAgent(node)));
    for (const node of [...nodeNames, ...nodeNames])
      this.tracks.push({ volume: await makeVolume(storageClass), ended: [], node });
    await Promise.all(this.tracks.map((track) => this.own(track, track.node)));
  }

  async startAgent(node) {
    this.agents[node] = await waitFor(`an agent on ${node}`, () => startBeside(node, AGENT), PATIENCE);
  }

  /** Mounts the volume on `node`, notes what is left of the last writer, and starts the next. */
  async own(track, node) {
    const sinceSeconds = await uptimeOf(node);
    const path = await waitFor(
      `a mount on ${node}`,
      () => mount(node, track.volume, { pluginDir }),
      PATIENCE,
    );
    if (track.writer)
      track.ended.push({ writer: track.writer, found: (await stepsFound(node, path, track.writer))[0] });
    Object.assign(track, {
      node,
      path,
      sinceSeconds,
      writer: startWriter(node, path, { pauseSeconds: 0.1 }),
    });
  }

  disown({ node, path }) {
    return waitFor(`an unmount on ${node}`, () => unmount(node, path, pluginDir), PATIENCE);
  }

  /** The one error that a writer which has kept its volume may meet. */
  async excuse({ node, sinceSeconds }, error) {
    const sends = stopsAtFailedSend(node) ? await failedSends(node, this.server) : [];
    assert.ok(
      sends.some((seconds) => seconds >= sinceSeconds),
      `the writer on ${node} died: ${error}`,
    );
    this.stoppedBySends++;
  }

  async advance(track) {
    try {
      await track.writer.advance();
    } catch (error) {
      if (track.writer.isRunning) throw error;
      await this.handOver(track);
      await track.writer.advance();
    }
  }

  async handOver(track) {
    const error = await track.writer.stop();
    if (error) await this.excuse(track, error);
    await this.disown(track);
    await this.own(track, otherThan(track.node));
  }

  async takeFrom(node) {
    const lost = this.tracks.filter((track) => track.node === node);
    const before = lost.map((track) => ({ ...track }));
    const askedMs = performance.now();
    await Promise.all(lost.map((track) => this.own(track, otherThan(node))));
    this.takeoverSeconds.push(Math.round((performance.now() - askedMs) / 1000));
    return before;
  }

  async finish() {
    for (const track of this.tracks) {
      await this.handOver(track);
      await track.writer.advance();
      assert.equal(await track.writer.stop(), '');
      const atEnd = await stepsFound(track.node, track.path, ...track.ended.map(({ writer }) => writer));
      for (const [index, { writer, found }] of track.ended.entries()) {
        await writer.ended;
        // An acknowledgement past what the next owner found is a lost write, or one accepted beside that owner's.
        assert.ok(
          found >= writer.acknowledged,
          `${writer.name} was acknowledged ${writer.acknowledged} steps, and the next owner found ${found}`,
        );
        assert.equal(atEnd[index], found, `the files of ${writer.name} changed after it had lost the volume`);
      }
      await this.disown(track);
      assert.equal(await damageIn(track.volume), '');
    }
  }
}

// The sleeps here are the lengths of the faults.
const faults = {
  'server killed': async (soak, { ms }) => {
    await soak.server.stop();
    await sleep(ms);
    await soak.server.start();
  },
  'connection reset': (soak, { node }) => resetConnections(node, soak.server),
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
      tryMount(otherThan(node), volume, { pluginDir }),
      sleep(1000).then(() => faults['server killed'](soak, draw)),
    ]);
    assert.equal(answer.status, 'Failure');
  },
  'cut off and taken over': async (soak, { track: { node } }) => {
    await cut(node);
    const stale = await soak.takeFrom(node);
    await heal(node);
    for (const track of stale) assert.notEqual(await track.writer.ended, '');
    await Promise.all(stale.map((track) => soak.disown(track)));
  },
  'node crashed': async (soak, { track: { node } }) => {
    await crash(node);
    await Promise.all([soak.takeFrom(node), boot(node).then(() => agentReady(node))]);
    await soak.startAgent(node);
  },
};

const weights = {
  'server killed': 30,
  'connection reset': 28,
  'short cut': 16,
  'agent killed': 6,
  'fault during a handover': 13,
  'server killed with a rival waiting': 2,
  'cut off and taken over': 4,
  'node crashed': 1,
};
const urn = Object.entries(weights).flatMap(([name, weight]) => Array(weight).fill(name));

/** Fails at the first lost write, second writer, disturbed writer or damaged filesystem. */
export async function runSoak({ seed, count, say = console.log }) {
  const soak = new Soak(seed);
  const counts = {};
  try {
    await soak.start();
    for (let number = 1; number <= count; number++) {
      const name = urn[soak.below(urn.length)];
      const draw = {
        node: nodeNames[soak.below(2)],
        track: soak.tracks[soak.below(soak.tracks.length)],
        ms: soak.below(4000),
        variant: soak.below(6),
      };
      say(`fault ${number} of ${count}: ${name}`);
      await faults[name](soak, draw);
      await Promise.all(soak.tracks.map((track) => soak.advance(track)));
      counts[name] = (counts[name] ?? 0) + 1;
    }
    await soak.finish();
    await soak.server.remove();
  } finally {
    await Promise.all([
      ...nodeNames.map(heal),
      ...Object.values(soak.agents).map((agent) => agent.signal('TERM')),
    ]);
  }
  const ended = soak.tracks.flatMap((track) => track.ended);
  const acknowledged = ended.reduce((sum, { writer }) => sum + writer.acknowledged, 0);
  return {
    seed,
    faults: counts,
    changesOfOwner: ended.length,
    acknowledged,
    takeoverSeconds: soak.takeoverSeconds,
    stoppedBySends: soak.stoppedBySends,
  };
}
