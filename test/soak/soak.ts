// Seeded random faults against writers whose acknowledged fsyncs are counted outside the nodes.
import assert from 'node:assert/strict';
import { readFileSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { execa } from 'execa';
import { uniformInt } from 'pure-rand/distribution/uniformInt';
import { xoroshiro128plus } from 'pure-rand/generator/xoroshiro128plus';
import { currentSettings, heal, nodeNames, startServer, waitFor } from '../lab/index.ts';
import { startBeside } from '../support/beside.ts';
import { mount, otherThan, unmount } from '../support/nodes.ts';
import { snapshotOf, snapshotsOf, trySnapshot, withFilesOf } from '../support/snapshots.ts';
import { damageIn, makeClass, makeEncryptedClass, makeVolume, unique } from '../support/storage.ts';
import { startStream } from '../support/stream.ts';
import { kernelOf } from '../support/versions.ts';
import { startWriter, stepsFound } from '../support/writer.ts';
import { faults, fillUrn } from './faults.ts';

/** Settings of the share, over those that we ship. */
export const servers = {
  usual: {},
  durable: {
    'durable handles': 'yes',
    'posix locking': 'no',
    'kernel oplocks': 'no',
    'kernel share modes': 'no',
  },
  // It ignores write-through, so a soak with power cuts must fail.
  unsynced: { 'strict sync': 'no' },
};

// Agents of its own, since a kubelet would wait up to five minutes to restart one that is killed so often.
const pluginDir = '/var/lib/kubelet/loopnas-test/soak';
const AGENT = ['loopnas', 'agent', '--csi=off', '--run-dir=/run/loopnas/soak', `--plugin-dir=${pluginDir}`];
const PATIENCE = { timeoutMs: 300_000, intervalMs: 200 };

class Soak {
  pluginDir = pluginDir;
  agents = {};
  streams = [];
  /** Each is `{ volume, node, path, writer, ended }`, and some have a `stream`. `ended` has the earlier writers, and the steps that the next owner found. */
  tracks = [];
  takeoverSeconds = [];
  snapshots = { asked: 0, whole: 0 };

  constructor(seed) {
    const generator = xoroshiro128plus(seed);
    this.below = (limit) => uniformInt(generator, 0, limit - 1);
  }

  async start(share) {
    this.server = await startServer({ name: unique('soak'), share, disk: 'ssd', sizeMiB: 4096 });
    this.usualConfig = readFileSync(this.server.configFile, 'utf8');
    await Promise.all(nodeNames.map((node) => this.startAgent(node)));
    for (const [index, mountOptions] of [[], ['wsize=65536']].entries()) {
      const storageClass = await [makeEncryptedClass, makeClass][index](
        {},
        { server: this.server, mountOptions },
      );
      for (const node of nodeNames) {
        const streams = node === nodeNames[index] && ['buffered', 'direct'][index];
        this.tracks.push({ volume: await makeVolume(storageClass), ended: [], node, streams });
      }
    }
    await Promise.all(this.tracks.map((track) => this.own(track, track.node)));
    // Or such a server would lose whole volumes, before any writer could tell of a lost write.
    if (share === servers.unsynced) await execa('sync', ['-f', this.server.shareDir]);
  }

  async startAgent(node) {
    this.agents[node] = await waitFor(`an agent on ${node}`, () => startBeside(node, AGENT), PATIENCE);
  }

  /** Mounts the volume on `node`, notes what is left of the last writer, and starts the next. */
  async own(track, node) {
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
      writer: startWriter(node, path, { pauseSeconds: 0.3 }),
    });
    if (!track.streams) return;
    // Without a rest, the kernel's encryption would leave an agent next to nothing of the node's one CPU.
    track.stream = startStream(node, track, track.streams, { rest: 2 });
    this.streams.push(track.stream);
  }

  disown({ node, path }) {
    return waitFor(`an unmount on ${node}`, () => unmount(node, path, pluginDir), PATIENCE);
  }

  advance({ writer, stream }) {
    return Promise.all([writer.advance(), stream?.advance()]);
  }

  /** Only a fault that must stop writers gives the errors that it causes. */
  async stopWriters({ node, writer, stream }, expected = /^$/) {
    for (const error of await Promise.all([writer.stop(), stream?.stop()]))
      assert.ok(!error || expected.test(error), `a writer on ${node} died: ${error}`);
  }

  async handOver(track, expected?) {
    await this.stopWriters(track, expected);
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

  /** Of the volumes with no stream in turn, since the share has no room for copies of the others. Under a `fault` it may fail. */
  async checkSnapshot(fault?) {
    const quiet = this.tracks.filter(({ streams }) => !streams);
    const { volume, writer } = quiet[this.snapshots.asked++ % quiet.length];
    const steps = writer.acknowledged;
    const copy = snapshotOf(volume, unique('snap'));
    const taking = trySnapshot('create', volume, copy.name);
    await fault?.(volume, taking);
    const { exitCode, stderr } = await taking;
    assert.ok(exitCode === 0 || fault, `a snapshot failed: ${stderr}`);
    if (exitCode !== 0 && snapshotsOf(volume).length === 0) return;
    this.snapshots.whole++;
    assert.equal(await damageIn(copy), '');
    const log = await withFilesOf(copy, [`${writer.name}/log`], (folder) =>
      readFileSync(`${folder}/log`, 'latin1'),
    );
    for (let step = 1; step <= steps; step++)
      assert.ok(
        log.startsWith(String(step).padStart(8, '0').repeat(512), (step - 1) * 4096),
        `a snapshot lacks step ${step} of ${writer.name}`,
      );
    rmSync(copy.dir, { recursive: true });
    // Or the next power cut could bring it back.
    await execa('sync', [dirname(copy.dir)]);
  }

  async finish() {
    for (const track of this.tracks) {
      await this.handOver(track);
      await this.advance(track);
      await this.stopWriters(track);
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
    for (const stream of this.streams) await stream.ended();
  }
}

/**
 * Fails at the first lost write, second writer, disturbed writer or damaged filesystem. `first` names faults to
 * begin with, and `only` those to draw from. After `minutes` it draws no more, and goes on to its last checks.
 */
export async function runSoak({
  seed,
  count,
  first = [],
  only = undefined,
  server = 'usual',
  faultsPerSnapshot = 5,
  minutes = Infinity,
  say = console.log,
}) {
  if (currentSettings().machine === 'uml' && nodeNames.some((node) => kernelOf(node) === '6.12'))
    throw new Error(
      'A busy volume on Linux 6.12 needs the reset filter, which User-Mode Linux cannot have. Set LOOPNAS_LAB_MACHINE=qemu.',
    );
  const endMs = performance.now() + minutes * 60_000;
  const soak = new Soak(seed);
  const [counts, urn] = [{}, only ?? fillUrn()];
  try {
    await soak.start(servers[server]);
    for (let number = 1; number <= count && performance.now() < endMs; number++) {
      const name = first[number - 1] ?? urn[soak.below(urn.length)];
      const draw = {
        node: nodeNames[soak.below(2)],
        track: soak.tracks[soak.below(soak.tracks.length)],
        ms: soak.below(4000),
        variant: soak.below(6),
      };
      say(`fault ${number} of ${count}: ${name}`);
      await faults[name](soak, draw);
      await Promise.all(soak.tracks.map((track) => soak.advance(track)));
      if (number % faultsPerSnapshot === 0) {
        say('a snapshot');
        await soak.checkSnapshot();
      }
      counts[name] = (counts[name] ?? 0) + 1;
    }
    say('the last checks');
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
    server,
    faults: counts,
    changesOfOwner: ended.length,
    acknowledged,
    snapshots: soak.snapshots,
    checkedMiB: soak.streams.reduce((sum, stream) => sum + stream.acknowledgedMiB, 0),
    takeoverSeconds: soak.takeoverSeconds,
  };
}
