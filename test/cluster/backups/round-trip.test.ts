import { execa } from 'execa';
import { expect, test } from 'vitest';
import { samba } from '../../lab/index.ts';
import { eventOf, get, list, patch } from '../../support/api.ts';
import {
  backUp,
  backupsOf,
  claimFromBackup,
  COUNT_ROWS,
  DESCRIBE_TREE,
  describeOnHost,
  expectRows,
  MAKE_TREE,
  makeRepository,
  noMoverLeft,
  REPOSITORY_PASSWORD,
  tryBackup,
  withStockRestore,
} from '../../support/backups.ts';
import { makeNamespace, nameIn, succeeds, volumeWith, withdraw } from '../../support/lives.ts';
import { bytesReadBy, inVolume, mount, sh, unmount } from '../../support/nodes.ts';
import { claimOf, metricOf, snapshot, startDatabase } from '../../support/snapshots.ts';
import {
  bound,
  deleteVolume,
  makeClass,
  makeEncryptedClass,
  makeVolume,
  MiB,
  namesIn,
} from '../../support/storage.ts';
import { agentOn, loopnas, metricsOf, theController } from '../../support/workloads.ts';

test('a busy volume goes to S3, and comes back through stock restic, one file at a time, and as a claim of another kind', async (context) => {
  const repository = await makeRepository(context, 's3');
  const storageClass = await makeClass(repository.parameters);
  const volume = await makeVolume(storageClass, '1Gi');
  const path = await mount('node1', volume);
  const tree = await sh(
    'node1',
    `cd "$1"; head -c 20M /dev/urandom > large; ${MAKE_TREE}; ${DESCRIBE_TREE}`,
    path,
  );
  expect(tree).toMatch(/^70:71 2751[^]*default:group:44:r-x[^]*blue[^]*httpd_sys_content_t[^]*sparse$/);
  const database = startDatabase('node1', path);
  await database.advance();
  // By now the files are so old that they count as settled.
  await snapshot(volume, 'good');
  await database.advance(database.acknowledged + 12);

  const commits = database.acknowledged;
  const first = await backUp(volume);
  await eventOf(volume.claim, /^RepositoryCreated: made the repository s3:http/);
  await eventOf(volume.claim, new RegExp(`^BackupCreated: made the backup ${first.id.slice(0, 8)}`));
  await withStockRestore(repository, first, async (folder) => {
    expect(await describeOnHost(`${folder}/data`)).toBe(tree);
    expectRows((await execa('sh', ['-c', COUNT_ROWS], { cwd: `${folder}/data` })).stdout, commits);
  });

  const [readBefore, laterCommits] = [await bytesReadBy('node1', samba), database.acknowledged];
  const second = await backUp(volume);
  expect((await bytesReadBy('node1', samba)) - readBefore).toBeLessThan(12 * MiB);
  expect([first.addedBytes > 20 * MiB, second.addedBytes < 2 * MiB]).toEqual([true, true]);
  expect(await backupsOf(volume)).toMatchObject(
    [first, second].map(({ id, time }) => ({ id, time, claim: claimOf(volume) })),
  );
  expect(
    metricOf(await metricsOf(await theController()), 'volume_backup_age_seconds', volume),
  ).toBeGreaterThan(0);
  expect(await database.stop()).toBe('');
  await unmount('node1', path);

  for (const from of ['--backup=latest', '--snapshot=good']) {
    const files = (verb, name, ...rest) => [
      'files',
      verb,
      storageClass.name,
      claimOf(volume),
      name,
      from,
      ...rest,
    ];
    expect(await succeeds(files('get', '/tree/a *é '))).toBe('plain');
    expect(JSON.parse(await succeeds(files('ls', 'tree/private/', '-o', 'json')))).toMatchObject([
      { path: 'tree/private/key', type: 'file', sizeBytes: 7, mode: 0o4750, uid: 1234, gid: 5678 },
    ]);
    const { stdout: input } = await loopnas(files('get', 'tree/private'), {
      encoding: 'buffer',
      stripFinalNewline: false,
    });
    expect((await execa('tar', ['-xO', '--wildcards', '*key'], { input })).stdout).toBe('secret');
    expect(await loopnas(files('get', 'tree/outside/passwd'))).toMatchObject({
      stdout: '',
      stderr: expect.stringContaining('there is no "/tree/outside/passwd"'),
    });
  }

  const other = await makeEncryptedClass({ fsType: 'xfs' });
  const restored = await bound(await claimFromBackup(other, nameIn(volume).name, { size: '300Mi' }), other);
  await eventOf(
    restored.claim,
    new RegExp(`^ProvisioningSucceeded: .* from the backup ${second.id.slice(0, 8)}`),
  );
  expect(await inVolume('node2', restored, DESCRIBE_TREE)).toBe(tree);
  expectRows(await inVolume('node2', restored, COUNT_ROWS), laterCommits);
  expect(namesIn(other.dir)).toEqual([restored.pv.metadata.name]);

  expect((await tryBackup('rm', volume, first.id.slice(0, 8))).stdout).toMatch(/^removed the backup/);
  expect(await backupsOf(volume)).toMatchObject([{ id: second.id }]);
  expect(await succeeds(['backup', 'check', storageClass.name])).toMatch(/it is whole$/);
  await noMoverLeft('node1', 'node2');

  const told = [
    await (await theController()).log(),
    await (await agentOn('node1')).log(),
    JSON.stringify([await list('Event'), await get(volume.pv)]),
  ];
  for (const secret of [REPOSITORY_PASSWORD.trim().slice(0, 12), 'lab-secret-key']) {
    expect(told.join()).not.toContain(secret);
    expect(
      (await execa('grep', ['-rlF', '--include=*.json', secret, storageClass.dir], { reject: false }))
        .exitCode,
    ).toBe(1);
  }
});

test("a claim gets only a backup that is its namespace's and that fits, and otherwise waits and says why", async (context) => {
  const repository = await makeRepository(context, 'rest');
  const storageClass = await makeClass(repository.parameters);
  const tenant = await makeNamespace();
  const { name: namespace } = tenant.metadata;
  const volume = await volumeWith(
    storageClass,
    { namespace, name: 'photos' },
    { resources: { requests: { storage: '64Mi' } } },
  );
  await inVolume(
    'node1',
    volume,
    'head -c 24M /dev/urandom > large; echo one > Name; echo two > name; echo dash > ./-dash',
  );
  const backup = await backUp(volume);
  expect(
    await succeeds(['files', 'get', storageClass.name, claimOf(volume), '-dash', '--backup', backup.id]),
  ).toBe('dash');

  const folders = await makeClass({ volumeType: 'directory' });
  const refusals = [
    [storageClass, 'photos', {}, /of which this namespace has no backup/],
    [storageClass, 'fotos', { namespace }, /Did you mean "photos"/],
    [storageClass, 'photos/ffff', { namespace }, /has no backup "ffff"/],
    [storageClass, 'photos/a/b', { namespace }, /write it as CLAIM or CLAIM\/ID/],
    [
      storageClass,
      'photos',
      { namespace, size: '16Mi' },
      /do not fit in 16Mi: .* the 64Mi that their volume had/,
    ],
    [
      folders,
      'photos',
      { namespace },
      /cannot hold "\/name", whose name differs from "Name" only in letter case/,
    ],
  ];
  for (const [itsClass, text, options, pattern] of refusals) {
    const claim = await claimFromBackup(itsClass, text, options);
    await eventOf(claim, pattern);
    expect((await get(claim)).status.phase).toBe('Pending');
    await withdraw(claim);
  }
  await deleteVolume(volume);
  expect([namesIn(storageClass.dir), namesIn(folders.dir)]).toEqual([[], []]);

  await withdraw(tenant);
  const successor = await makeNamespace(namespace);
  const claim = await claimFromBackup(storageClass, 'photos', { namespace });
  await eventOf(claim, /may have been someone else's.*inherit-snapshots=true/);
  await patch(successor, { metadata: { annotations: { 'loopnas/inherit-snapshots': 'true' } } });
  const restored = await bound(claim, storageClass);
  expect(await inVolume('node2', restored, 'cat Name name')).toBe('one\ntwo');
  await noMoverLeft();
  await withdraw(successor);
});
