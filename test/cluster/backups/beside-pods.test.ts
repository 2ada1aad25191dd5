// A backup that is held up halfway, by a repository that does not answer, must hold up nothing else.
import { expect, test } from 'vitest';
import { exec, waitFor } from '../../lab/index.ts';
import {
  backUp,
  backupsOf,
  makeRepository,
  noMoverLeft,
  tryBackup,
  withStockRestore,
} from '../../support/backups.ts';
import { succeeds } from '../../support/lives.ts';
import { expandTo, inVolume, mount, sh, unmount } from '../../support/nodes.ts';
import { claimOf, expectDatabaseIn, fillOnServer, snapshot, startDatabase } from '../../support/snapshots.ts';
import { damageIn, makeClass, makeVolume, MiB } from '../../support/storage.ts';
import { readFileSync } from 'node:fs';
import { once } from 'node:events';

async function setUp(context) {
  const repository = await makeRepository(context, 'rest');
  const volume = await makeVolume(await makeClass(repository.parameters), '256Mi');
  await fillOnServer(volume, 80);
  const startHeld = async () => {
    const earlier = repository.packs().length;
    const ending = tryBackup('create', volume);
    await waitFor('the first pack', () => repository.packs().length > earlier, { intervalMs: 20 });
    await repository.freeze();
    return { ending };
  };
  return { repository, volume, startHeld };
}

test(
  'during a backup a pod writes on and a snapshot is taken, and each has its own instant',
  { tags: ['long'] },
  async (context) => {
    const { repository, volume, startHeld } = await setUp(context);
    const path = await mount('node1', volume);
    await sh('node1', 'echo before > "$1/z-last"', path);
    const database = startDatabase('node1', path);
    const { ending } = await startHeld();
    await sh('node1', 'echo during | dd of="$1/z-last" conv=notrunc,fsync status=none', path);
    await database.advance();
    const commits = database.acknowledged;
    await expectDatabaseIn(await snapshot(volume, 'during'), commits);
    await sh('node1', 'echo behind | dd of="$1/z-last" conv=notrunc,fsync status=none', path);
    await repository.thaw();
    expect(await ending).toMatchObject({ exitCode: 0 });
    const [backup] = await backupsOf(volume);
    expect(
      await withStockRestore(repository, backup, (folder) => readFileSync(`${folder}/data/z-last`, 'utf8')),
    ).toBe('before\n');
    expect(
      await succeeds([
        'files',
        'get',
        volume.claim.spec.storageClassName,
        claimOf(volume),
        'z-last',
        '--snapshot=latest',
      ]),
    ).toBe('during');
    expect(await database.stop()).toBe('');
    await noMoverLeft('node1');
    await unmount('node1', path);
  },
);

test(
  'a backup gives way to a pod that starts, grows or moves, and leaves no half backup',
  { tags: ['long'] },
  async (context) => {
    const { repository, volume, startHeld } = await setUp(context);
    const givesWay = async (pattern, act) => {
      const { ending } = await startHeld();
      const result = await act();
      await repository.thaw();
      expect((await ending).stderr).toMatch(pattern);
      return result;
    };
    const path = await givesWay(/a pod has taken the volume meanwhile/, () => mount('node1', volume));
    await givesWay(/the volume had to grow/, async () =>
      expect(await expandTo('node1', path, 300 * MiB)).toMatchObject({ status: 'Success' }),
    );
    await givesWay(/the volume was unmounted/, async () => {
      await unmount('node1', path);
      await inVolume('node2', volume, 'echo moved > file');
    });
    expect(await backupsOf(volume)).toEqual([]);
    await noMoverLeft('node1', 'node2');
    expect(await damageIn(volume)).toBe('');
  },
);

// Rewrites the file once the volume has been written out, and has the journal take its new times without its new data.
const REWRITE = `
import os, select, sys, time
fd, other = (os.open(sys.argv[1] + name, os.O_WRONLY | os.O_CREAT) for name in ('/file', '/other'))
holds = lambda: any('snapshot-' in name for name in os.listdir('/run/loopnas'))
print(flush=True)
n = 0
while not holds():
    n += 1
    os.pwrite(fd, b'%8d' % n, 0); os.write(other, b'.'); os.fsync(other)
print('%8d' % n)`;

test(
  'a file that was being written at the instant is read again by the next backup',
  { tags: ['long'] },
  async (context) => {
    const repository = await makeRepository(context, 'rest');
    const volume = await makeVolume(await makeClass(repository.parameters), '64Mi');
    const path = await mount('node1', volume);
    const writer = exec('node1', ['python3', '-c', REWRITE, path]);
    await once(writer.stdout, 'data');
    const contentIn = ({ id }) => repository.restic('dump', id, '/data/file');
    const first = await backUp(volume);
    const last = (await writer).stdout.slice(1);
    const ctimeIn = async ({ id }) =>
      JSON.parse((await repository.restic('ls', '--json', id, '/data/file')).split('\n').at(-1)).ctime;
    // The view's own, which lies after the last write.
    expect(Date.parse(await ctimeIn(first))).toBeGreaterThan(
      1000 * Number(await sh('node1', 'stat -c %.3Z "$1/file"', path)) + 1,
    );
    expect(await contentIn(await backUp(volume))).toBe(last);
    await unmount('node1', path);
  },
);
