// The status page on a folder of this machine. The images, their files and their snapshots are real, and are made by
// the controller's own code. The cluster around them is made up.
import { randomBytes, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createConnection } from 'node:net';
import { tmpdir } from 'node:os';
import { fileURLToPath } from 'node:url';
import { execa } from 'execa';
import { log } from '../../src/base/log.ts';
import { MiB } from '../../src/base/quantity.ts';
import { unattended as progress } from '../../src/base/time.ts';
import { buildVolume } from '../../src/controller/persistent-volume.ts';
import { StatusBoard } from '../../src/controller/status/board.ts';
import { ClusterFacts } from '../../src/controller/status/cluster.ts';
import { serveBoard } from '../../src/controller/status/server.ts';
import { startGateway } from '../../src/plugin/gateway.ts';
import { storageAccess } from '../../src/share/access.ts';
import { LocalStore } from '../../src/share/local-store.ts';
import { parseSource } from '../../src/share/source.ts';
import { statusSocket } from '../../src/status/socket.ts';
import { newRequester } from '../../src/volume/fencing/lock.ts';
import { planVolume } from '../../src/volume/plan.ts';
import { parseClass } from '../../src/volume/settings/parameters.ts';
import { Volumes } from '../../src/volume/volumes.ts';

/** Each of `filesMiB` is written, and followed by a snapshot. */
const SAMPLES = [
  { claim: 'photos/library', sizeMiB: 256, filesMiB: [12, 8, 10], pod: 'gallery-0' },
  { claim: 'photos/database', sizeMiB: 64, filesMiB: [4, 3], pod: 'postgres-0' },
  { claim: 'home/recorder', sizeMiB: 32, filesMiB: [23], pod: 'automation-0' },
  { claim: 'notes/wiki', sizeMiB: 64, filesMiB: [2] },
  { claim: 'notes/drafts', sizeMiB: 64, filesMiB: [5], isDeleted: true },
];
const parameters = { source: '//nas/demo' };

log.level = 'error';
// A user's PATH may lack mkfs.ext4.
process.env.PATH += ':/usr/sbin:/sbin';
const folder = mkdtempSync(`${tmpdir()}/loopnas-page-`);
process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit());
mkdirSync(`${folder}/share`);
const store = new LocalStore(parseSource(parameters.source), `${folder}/share`);
const volumes = new Volumes({ store, requester: newRequester('demo') });
const cluster = new ClusterFacts();
cluster.followers.classes.seen({
  metadata: { name: 'loopnas', uid: 'class' },
  provisioner: 'loopnas',
  parameters,
});
const mounts = [];
for (const sample of SAMPLES) await makeSample(sample);

const board = new StatusBoard({
  ...{ store, cluster, knock: async () => undefined },
  client: { page: async () => ({ items: [] }) },
  agents: {
    all: () => [
      { node: 'node1', pod: 'loopnas-agent', report: { version: 'demo', volumes: mounts, shares: [] } },
    ],
    ...{ ask: async () => undefined, learnPodNames: async () => undefined },
    ...{ podName: (uid) => uid, trafficOf: () => [] },
  },
  readOwn: () => ({ namespace: 'loopnas', isLeader: true, claims: [], delays: [] }),
});
const socket = statusSocket(folder);
await serveBoard(board, socket, fileURLToPath(new URL('../../dist/page', import.meta.url)));
const { server, address } = await startGateway(async () => createConnection(socket), 0);
console.log(`The page is at ${address} until you press Ctrl-C.
Its images and snapshots are real, in ${folder}/share, and go when it ends. Its pods and its node are made up.`);
await once(server, 'close');

async function makeSample({ claim: text, sizeMiB, filesMiB, pod, isDeleted }) {
  const [namespace, name] = text.split('/');
  const [uid, claim] = [randomUUID(), { namespace, name }];
  const names = { pvName: `pvc-${uid}`, claim };
  const volumeClass = parseClass(parameters, [], names);
  const { location } = volumeClass;
  const access = storageAccess(location.source, undefined, location.options);
  const request = {
    ...names,
    volumeClass,
    storageClass: 'loopnas',
    accessModes: ['ReadWriteOnce'],
    block: false,
  };
  const record = await volumes.create({
    ...{ access, progress, options: location.options, findContent: async () => ({ from: 'empty' }) },
    plan: planVolume({ ...request, sizeBytes: sizeMiB * MiB }),
  });
  const volume = { ...record, access };
  const image = `${folder}/share/${record.subDir}/disk-0.img`;
  for (const [index, size] of filesMiB.entries()) {
    writeFileSync(`${folder}/file`, randomBytes(size * MiB));
    await execa('debugfs', ['-w', '-R', `write file file-${index}`, image], { cwd: folder });
    await volumes.snapshot(volume, { name: `after-file-${index}`, origin: 'manual' }, progress);
  }
  if (isDeleted) return volumes.retire(volume, { removal: 'delete' }, progress);

  const pv = buildVolume({ record, location, reclaimPolicy: 'Delete', claimUid: uid });
  cluster.followers.volumes.seen({ ...pv, metadata: { ...pv.metadata, uid }, status: { phase: 'Bound' } });
  const users = [{ podUid: pod, volumeName: record.pvName }];
  if (pod) mounts.push({ users, state: 'healthy', message: '', fill: await fillOf(image) });
}

async function fillOf(image) {
  const { stdout } = await execa('dumpe2fs', ['-h', image]);
  const read = (label) => Number(new RegExp(`^${label}: +(\\d+)`, 'm').exec(stdout)[1]);
  const amounts = (total, available) => ({ total, available, used: total - available });
  return {
    bytes: amounts(read('Block count') * read('Block size'), read('Free blocks') * read('Block size')),
    inodes: amounts(read('Inode count'), read('Free inodes')),
  };
}
