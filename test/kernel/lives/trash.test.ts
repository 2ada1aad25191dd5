// A deletion can be undone for a while, and never takes anything else along.
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  statfsSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { kubectl } from '../../lab/index.ts';
import { create, eventOf, gone, remove } from '../../support/api.ts';
import {
  applyOutputOf,
  claimWith,
  eventAbout,
  makeNamespace,
  nameIn,
  succeeds,
  trashOf,
  volumeWith,
} from '../../support/lives.ts';
import { inVolume } from '../../support/nodes.ts';
import { checkoutDir } from '../../support/package.ts';
import { claimOf, fillOnServer, snapshot, trySnapshot } from '../../support/snapshots.ts';
import {
  bound,
  claimSpec,
  deleteVolume,
  handOver,
  makeClass,
  MiB,
  namesIn,
  ownServer,
  unique,
} from '../../support/storage.ts';
import { loopnas } from '../../support/workloads.ts';

const usual = { keepDeleted: undefined };

test.concurrent.for([
  ['image', 'flex'],
  ['directory', 'csi'],
])(
  'under the default class, a volume of type %s comes back with its claim after its namespace was deleted',
  async ([volumeType, volumePlugin]) => {
    const storageClass = await makeClass({ ...usual, volumeType, volumePlugin });
    const namespace = await makeNamespace();
    const deleted = await volumeWith(storageClass, { namespace: namespace.metadata.name, name: 'photos' });
    await inVolume('node1', deleted, 'echo photos > file');
    if (volumeType === 'image') await snapshot(deleted, 'early');
    await remove(namespace);
    await Promise.all([gone(namespace), gone(deleted.pv)]);
    expect(existsSync(deleted.dir)).toBe(false);
    await eventAbout(deleted, /^VolumeMoved: .* in the trash until .* loopnas undelete/);

    const [entry, ...others] = await trashOf(storageClass);
    expect([entry.claim, others]).toEqual([claimOf(deleted), []]);
    expect(Date.parse(entry.expiresAt) - Date.parse(entry.deletedAt)).toBe(7 * 86_400_000);
    expect(JSON.parse(await succeeds(['ls', storageClass.name, '-o', 'json']))).toMatchObject({
      volumes: [],
      trash: { count: 1 },
    });

    const table = await succeeds(['trash', 'ls', storageClass.name]);
    expect(table).toMatch(/^CLAIM .* KEPT UNTIL +PV\n\S+\/photos /);
    const input = await succeeds(['undelete', storageClass.name, claimOf(deleted)]);
    await kubectl(['apply', '-f', '-'], { input });
    const volume = await bound(deleted.claim, storageClass);
    expect(await inVolume('node2', volume, 'cat file')).toBe('photos');
    expect(await trashOf(storageClass)).toEqual([]);
    if (volumeType === 'image')
      expect(await trySnapshot('rollback', volume, 'early')).toMatchObject({ exitCode: 0 });
    await remove(namespace);
  },
);

test.concurrent(
  'a volume whose name and folder are in use again comes back beside them, and `trash rm` erases one',
  { tags: ['long'] },
  async () => {
    const storageClass = await makeClass({ ...usual, subDir: '${pvc.metadata.name}' });
    const first = await volumeWith(storageClass);
    await inVolume('node1', first, 'echo first > file');
    await deleteVolume(first);
    const second = await volumeWith(storageClass, nameIn(first));
    await deleteVolume(second);
    const third = await volumeWith(storageClass, nameIn(first));

    const undelete = (...words) => ['undelete', storageClass.name, ...words];
    expect((await loopnas(undelete(claimOf(first)))).stderr).toContain(
      `name one of ${first.pv.metadata.name}`,
    );
    expect((await loopnas(undelete(first.pv.metadata.name))).stderr).toContain('another name with --claim');
    const back = await applyOutputOf(
      undelete(first.pv.metadata.name, '--claim', unique('back')),
      storageClass,
    );
    expect(await inVolume('node1', back, 'cat file')).toBe('first');
    expect(await inVolume('node1', third, 'ls')).toBe('');

    expect(await succeeds(['trash', 'rm', storageClass.name, claimOf(second)])).toBe(
      `erased ${second.pv.metadata.name}`,
    );
    expect(namesIn(storageClass.dir)).toEqual(['.loopnas-trash', third.options.subDir, back.options.subDir]);
  },
);

test.concurrent("the trash is emptied on time, and a pod's ephemeral volume never goes there", async () => {
  const brief = await makeClass({ keepDeleted: '3s' });
  const volume = await volumeWith(brief);
  await deleteVolume(volume);
  await eventAbout(volume, /^TrashErased: .* its time is over/);
  expect(readdirSync(brief.dir, { recursive: true }).sort()).toEqual(['.loopnas-storage', '.loopnas-trash']);

  const storageClass = await makeClass(usual);
  const name = unique('pod');
  const ephemeral = { volumeClaimTemplate: { spec: claimSpec(storageClass, '16Mi') } };
  const spec = { containers: [{ name: 'main', image: 'none' }], volumes: [{ name: 'data', ephemeral }] };
  const pod = await create({ kind: 'Pod', apiVersion: 'v1', metadata: { name, namespace: 'default' }, spec });
  const scratch = await bound(
    { kind: 'PersistentVolumeClaim', metadata: { name: `${name}-data` } },
    storageClass,
  );
  await remove(pod);
  await gone(scratch.pv);
  expect(namesIn(storageClass.dir)).toEqual([]);
});

test.concurrent(
  'the oldest entries go early, each with an event, when a claim or the share needs the space',
  async (context) => {
    const server = await ownServer(context, { sizeMiB: 400 });
    const storageClass = await makeClass(usual, { server });
    const volumes = [];
    for (let count = 0; count < 3; count++) {
      const volume = await volumeWith(storageClass, {}, claimSpec(storageClass, '128Mi'));
      await fillOnServer(volume, 80);
      await deleteVolume(volume);
      volumes.push(volume);
    }
    const pvsInTrash = async () => (await trashOf(storageClass)).map(({ pvName }) => pvName);
    const pvNames = volumes.map(({ pv }) => pv.metadata.name);

    const reserving = await makeClass({ source: storageClass.source, allocation: 'full' });
    const hopeless = await claimWith(reserving, {}, claimSpec(reserving, '10Gi'));
    await eventOf(hopeless, /is too full/);
    await remove(hopeless);
    expect(await pvsInTrash()).toEqual(pvNames);

    const free = () => (({ bavail, bsize }) => bavail * bsize)(statfsSync(server.shareDir));
    await volumeWith(reserving, {}, claimSpec(reserving, `${Math.ceil(free() / MiB) + 10}Mi`));
    await eventAbout(volumes[0], /^TrashErasedEarly: .* short of space/);
    expect(await pvsInTrash()).toEqual(pvNames.slice(1));

    writeFileSync(`${server.shareDir}/ballast`, Buffer.alloc(free() - 10 * MiB, 1), { flush: true });
    await eventAbout(volumes[1], /^TrashErasedEarly/);
    expect(await pvsInTrash()).toEqual(pvNames.slice(2));
  },
);

for (const [samba, tags] of [
  ['usual', []],
  ['current', ['long']],
])
  test.concurrent(
    `on the ${samba} Samba, erasing a directory volume spares what its links point to`,
    { tags },
    async (context) => {
      const server = await ownServer(context, {
        isCurrent: samba === 'current',
        share: { 'follow symlinks': 'yes' },
      });
      const storageClass = await makeClass({ volumeType: 'directory' }, { server });
      const [doomed, other] = [await volumeWith(storageClass), await volumeWith(storageClass)];
      for (const folder of [`${doomed.dir}/a/b`, `${other.dir}/inner`, `${other.dir}/empty`])
        mkdirSync(folder, { recursive: true });
      const theirs = [`${other.dir}/file`, `${other.dir}/inner/file`];
      for (const file of [...theirs, `${doomed.dir}/a/b/own`]) writeFileSync(file, 'data');
      symlinkSync(`../${other.options.subDir}`, `${doomed.dir}/relative`);
      symlinkSync(`${other.dir}/inner`, `${doomed.dir}/a/absolute`);
      symlinkSync(`${other.dir}/empty`, `${doomed.dir}/a/b/to-empty`);
      symlinkSync(`${other.dir}/file`, `${doomed.dir}/a/to-file`);
      handOver(storageClass.dir);

      await deleteVolume(doomed);
      expect(theirs.map((file) => existsSync(file) && readFileSync(file, 'utf8'))).toEqual(['data', 'data']);
      expect(namesIn(other.dir)).toEqual(['empty', 'file', 'inner']);
      await eventAbout(doomed, /^StorageKept: .* holds only links to other folders/);
      expect((await execa('find', [storageClass.dir, '-name', 'own'])).stdout).toBe('');
    },
  );

test.concurrent('on the server itself, the commands read a source with no mount and no login', async () => {
  const storageClass = await makeClass(usual);
  const [volume, deleted] = [await volumeWith(storageClass), await volumeWith(storageClass)];
  await snapshot(volume, 'early');
  await deleteVolume(deleted);
  await execa('npm', ['run', '-s', 'build'], { cwd: checkoutDir });
  const program = `${checkoutDir}/dist/loopnas.cjs`;
  const locally = async (...words) =>
    JSON.parse(
      (await execa(program, [...words, storageClass.source, '--local', storageClass.dir, '-o', 'json']))
        .stdout,
    );
  const remotely = async (...words) =>
    JSON.parse(await succeeds([...words, storageClass.source, '-o', 'json']));

  expect((await locally('ls')).volumes).toMatchObject([{ claim: claimOf(volume), snapshots: { count: 1 } }]);
  expect(await locally('trash', 'ls')).toMatchObject([{ claim: claimOf(deleted) }]);
  expect(await locally('restore')).toEqual(await remotely('restore'));
});

test.concurrent(
  "the trash takes an image on a pool of disks, and leaves a user's file in its folder",
  { tags: ['long'] },
  async (context) => {
    const server = await ownServer(context, { pool: 'category.create=epff,use_ino' });
    const [first, second] = server.branchDirs;
    mkdirSync(`${second}/default`);
    handOver(server.shareDir);
    const pooled = await makeClass({
      ...usual,
      source: server.source,
      subDir: '${pvc.metadata.namespace}/${pvc.metadata.name}',
    });
    const volume = await volumeWith(pooled);
    // A new folder beside the volume would now be made on the other disk.
    mkdirSync(`${first}/default`);
    handOver(first);
    await deleteVolume(volume);
    expect(await trashOf(pooled)).toMatchObject([{ claim: claimOf(volume) }]);

    const storageClass = await makeClass(usual);
    const noted = await volumeWith(storageClass);
    writeFileSync(`${noted.dir}/notes.txt`, 'mine');
    await deleteVolume(noted);
    expect(await succeeds(['trash', 'rm', storageClass.name])).toBe(`erased ${noted.pv.metadata.name}`);
    expect(namesIn(noted.dir)).toEqual(['notes.txt']);
  },
);
