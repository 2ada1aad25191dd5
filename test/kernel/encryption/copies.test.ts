import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { exec, kubectl, nodeNames } from '../../lab/index.ts';
import { eventOf, get, named, patch, remove } from '../../support/api.ts';
import { enterAgent } from '../../support/beside.ts';
import { straceToKillAt } from '../../support/kill.ts';
import { opensWith, PASSPHRASE } from '../../support/luks.ts';
import { inVolume, mount, sh, sizeOf, tryMount, unmount } from '../../support/nodes.ts';
import {
  claimFrom,
  claimOf,
  expectDatabaseIn,
  nameOf,
  noCopyLeftOn,
  snapshot,
  startDatabase,
  trySnapshot,
} from '../../support/snapshots.ts';
import {
  bound,
  cloneOf,
  imageOf,
  login,
  loginAndKey,
  makeClass,
  makeEncryptedClass,
  makeVolume,
  MiB,
  namesIn,
  recordOf,
  unique,
} from '../../support/storage.ts';
import { loopnas } from '../../support/workloads.ts';

test.concurrent.for(nodeNames)(
  'a busy encrypted volume on %s has snapshots and clones, and is rolled back',
  { tags: ['long'] },
  async (node) => {
    const storageClass = await makeEncryptedClass();
    const volume = await makeVolume(storageClass, '128Mi');
    const path = await mount(node, volume);
    const database = startDatabase(node, path);
    await database.advance();
    const commits = database.acknowledged;
    const copy = await snapshot(volume);
    expect(await opensWith(imageOf(copy), PASSPHRASE)).toBe(true);
    await expectDatabaseIn(copy, commits);
    expect(JSON.parse(readFileSync(`${copy.dir}/snapshot.json`, 'utf8')).sizeBytes).toBe(128 * MiB);
    await expectDatabaseIn(await makeVolume(storageClass, '128Mi', cloneOf(volume)), commits);
    await noCopyLeftOn(node, path);
    expect(await database.stop()).toBe('');
    await sh(node, 'touch "$1/later"', path);
    await unmount(node, path);

    const restored = await bound(
      await claimFrom(storageClass, nameOf(volume, copy), { size: '512Mi' }),
      storageClass,
    );
    const larger = await mount(node, restored);
    expect((await sizeOf(node, larger)).bytes).toBeGreaterThan(470 * MiB);
    await unmount(node, larger);
    await expectDatabaseIn(restored, commits);
    expect(await trySnapshot('rollback', volume, copy.name)).toMatchObject({ exitCode: 0 });
    expect(await inVolume(node, volume, 'ls')).toMatch(/^db(\ndb-journal)?$/);
  },
);

test.concurrent(
  'a snapshot goes neither between an encrypted and a plain class, nor to a class without its passphrase',
  { tags: ['long'] },
  async () => {
    const [encrypted, plain] = [await makeEncryptedClass(), await makeClass()];
    const stranger = await makeEncryptedClass({}, { values: { ...login, encryptionKey: 'another' } });
    const [closed, open] = [await makeVolume(encrypted, '16Mi'), await makeVolume(plain, '16Mi')];
    for (const [volume, storageClass, pattern] of [
      [closed, plain, /is encrypted, and a copy keeps that/],
      [open, encrypted, /is not encrypted, and a copy keeps that/],
      [
        closed,
        stranger,
        new RegExp(`"encryptionKey" of Secret default/${stranger.secret.metadata.name} does not open`),
      ],
    ]) {
      const claim = await claimFrom(storageClass, nameOf(volume, await snapshot(volume)));
      await eventOf(claim, pattern);
      await remove(claim);
    }
    expect(
      [encrypted, plain, stranger].map(
        ({ dir }) => namesIn(dir).filter((name) => name.startsWith('pvc-')).length,
      ),
    ).toEqual([1, 1, 0]);
  },
);

test.concurrent(
  'rekey changes the header alone, and an older snapshot is restored under the new passphrase',
  async () => {
    const storageClass = await makeEncryptedClass();
    const volume = await makeVolume(storageClass, '16Mi');
    const rekey = () => loopnas(['rekey', storageClass.name, claimOf(volume)]);
    const path = await mount('node2', volume);
    await sh('node2', 'echo kept > "$1/file"', path);
    const older = await snapshot(volume);
    expect((await rekey()).stderr).toContain('the old one beside it as "previousEncryptionKey"');
    await patch(storageClass.secret, {
      stringData: { encryptionKey: 'new', previousEncryptionKey: PASSPHRASE },
    });
    expect((await rekey()).stderr).toContain('in use by node2');
    await unmount('node2', path);
    const secret = { ...login, encryptionKey: 'new' };
    expect(
      await inVolume('node1', volume, 'cat file', {
        secret: { ...secret, previousEncryptionKey: PASSPHRASE },
      }),
    ).toBe('kept');

    const data = () => readFileSync(imageOf(volume)).subarray(2 * MiB);
    const before = data();
    const { stdout } = await rekey();
    expect(stdout).toMatch(/changed the passphrase.*\nIts snapshots \(1\) keep/);
    expect(data().equals(before)).toBe(true);
    expect((await tryMount('node1', volume)).message).toContain('does not open');
    expect(await inVolume('node1', volume, 'cat file', { secret })).toBe('kept');

    const restored = await bound(
      await claimFrom(storageClass, nameOf(volume, older), { size: '16Mi' }),
      storageClass,
    );
    expect(await Promise.all([older, restored].map((copy) => opensWith(imageOf(copy), PASSPHRASE)))).toEqual([
      true,
      false,
    ]);
    expect(await inVolume('node2', restored, 'cat file', { secret })).toBe('kept');
  },
);

test.concurrent(
  'rekey, killed half way, leaves a passphrase that works, and a repeat finishes',
  { tags: ['long'] },
  async () => {
    const node = 'node1';
    const volume = await makeVolume(await makeEncryptedClass(), '16Mi');
    const enter = await enterAgent(node, {
      LOOPNAS_USERNAME: login.username,
      LOOPNAS_PASSWORD: login.password,
      LOOPNAS_ENCRYPTION_KEY: 'new',
      LOOPNAS_PREVIOUS_ENCRYPTION_KEY: PASSPHRASE,
    });
    const words = ['loopnas', 'rekey', volume.options.source, volume.options.subDir];
    const run = (...trap) => exec(node, [...trap, ...enter, ...words], { reject: false, stdin: 'ignore' });
    const opens = () =>
      Promise.all([PASSPHRASE, 'new'].map((passphrase) => opensWith(imageOf(volume), passphrase)));
    // rekey.test.ts breaks off at each write. This kills as it reads back the new keyslot, and with the old one gone.
    for (const [step, expected] of [
      ['memfd_create:7', [true, true]],
      ['memfd_create:5', [false, true]],
    ]) {
      expect(await run(...straceToKillAt(step)), step).toMatchObject({ failed: true, stdout: '' });
      expect(await opens(), step).toEqual(expected);
    }
    expect(await run()).toMatchObject({ exitCode: 0 });
    expect(await opens()).toEqual([false, true]);
    expect(await inVolume(node, volume, 'echo works', { secret: { ...login, encryptionKey: 'new' } })).toBe(
      'works',
    );
  },
);

test.concurrent(
  'a LUKS image that stock tools made is imported, listed and restored',
  { tags: ['long'] },
  async () => {
    const node = 'node1';
    const storageClass = await makeEncryptedClass();
    const first = await makeVolume(storageClass, '16Mi');
    const [name, server] = [unique('luks'), storageClass.source];
    const make = `
    mkdir "/mnt/$1" "/mnt/$1-share"; mount -t cifs "$2" "/mnt/$1-share" -o "$3"; cd "/mnt/$1-share"
    truncate -s 48M "/run/$1.img" plain.img; mkfs.ext4 -q plain.img
    printf %s "$4" | cryptsetup luksFormat -q --pbkdf-memory 32768 --pbkdf-force-iterations 4 --key-file=- "/run/$1.img"
    printf %s "$4" | cryptsetup open --key-file=- "/run/$1.img" "$1"
    mkfs.ext4 -q "/dev/mapper/$1"; mount "/dev/mapper/$1" "/mnt/$1"; echo mine > "/mnt/$1/file"; umount "/mnt/$1"
    cryptsetup close "$1"; mv "/run/$1.img" .; cd /; umount "/mnt/$1-share"`;
    await sh(
      node,
      make,
      name,
      server,
      `username=${login.username},password=${login.password}`,
      loginAndKey.encryptionKey,
    );

    expect((await loopnas(['import', storageClass.name, 'plain.img'])).stderr).toContain(
      'is not encrypted, and the volumes of its class are',
    );
    await kubectl(['apply', '-f-'], {
      input: (await loopnas(['import', storageClass.name, `${name}.img`])).stdout,
    });
    const pv = await get(named('PersistentVolume', name));
    const volume = { options: pv.spec.flexVolume.options, dir: `${storageClass.dir}/${name}` };
    expect(pv.spec.capacity.storage).toBe('32Mi');
    expect(recordOf(volume)).toMatchObject({ formatVersion: 2, encryption: { headerBytes: 16 * MiB } });
    expect(await inVolume(node, volume, 'cat file')).toBe('mine');
    await remove(pv);

    const { items } = JSON.parse((await loopnas(['restore', storageClass.name, '-o', 'json'])).stdout);
    const restored = items
      .filter(({ kind }) => kind === 'PersistentVolume')
      .map(({ spec }) => spec.flexVolume.options);
    expect(restored).toEqual(expect.arrayContaining([first.options, volume.options]));
    expect((await loopnas(['ls', storageClass.name])).stdout.match(/encrypted/g)).toHaveLength(2);
  },
);
