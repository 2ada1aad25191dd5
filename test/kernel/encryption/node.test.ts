// @module-tag long
import { copyFileSync, cpSync, writeFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { exec, waitFor } from '../../lab/index.ts';
import { eventOf, remove } from '../../support/api.ts';
import { ownAgent } from '../../support/beside.ts';
import { withPlainImage } from '../../support/luks.ts';
import {
  expandTo,
  inVolume,
  mount,
  noTracesOf,
  otherThan,
  sh,
  sizeOf,
  tryMount,
  unmount,
} from '../../support/nodes.ts';
import {
  allocatedBytes,
  digestOf,
  GiB,
  handOver,
  imageOf,
  login,
  makeClaim,
  makeClass,
  makeEncryptedClass,
  makeVolume,
  MiB,
  namesIn,
  recordOf,
  unique,
} from '../../support/storage.ts';
import { agentOn, loopnas } from '../../support/workloads.ts';
import { editMetadata } from './header.ts';

const fsck = ({ options }, ...flags) => loopnas(['fsck', ...flags, options.source, options.subDir]);

test.concurrent(
  'no child gets the passphrase as an argument, and the next agent grows, trims and unmounts without it',
  async () => {
    const node = 'node1';
    const { pluginDir, start } = ownAgent(node);
    const storageClass = await makeEncryptedClass();
    const volume = await makeVolume(storageClass, '256Mi');
    let agent = await start();
    try {
      const trace = `/run/${unique('trace')}`;
      const strace = exec(node, ['strace', '-fv', '-s999', '-etrace=execve', '-o', trace, '-p', agent.pid], {
        reject: false,
        stdin: 'ignore',
      });
      for await (const line of createInterface(strace.stderr)) if (line.includes('attached')) break;
      strace.stderr.resume();
      const path = await mount(node, volume, { pluginDir });
      await agent.stop();
      await strace;
      const calls = await sh(node, 'cat "$1"', trace);
      expect(calls).toContain('--dump-volume-key');
      expect(calls).not.toMatch(/horse|[\da-f]{64}/);

      await sh(
        node,
        'dd if=/dev/zero of="$1/large" bs=1M count=64 conv=fsync status=none; echo kept > "$1/file"',
        path,
      );
      const filled = allocatedBytes(volume);
      await sh(node, 'rm "$1/large"; sync -f "$1"', path);
      agent = await start('--trim-interval=2s');
      // Meanwhile the kernel may zero 16 MiB of inode tables.
      await waitFor('the trim', () => allocatedBytes(volume) < filled - 40 * MiB);
      expect(await expandTo(node, path, GiB, pluginDir)).toMatchObject({ status: 'Success' });
      expect((await sizeOf(node, path)).bytes).toBeGreaterThan(0.9 * GiB);
      await unmount(node, path, pluginDir);
      await noTracesOf(node, storageClass, volume);
    } finally {
      await agent.stop();
    }
    expect((await fsck(volume)).stdout).toContain('clean');
    const doctor = await loopnas(['doctor', '--node'], { inside: await agentOn(node) });
    expect(doctor.stdout).toMatch(/encryption modules +loaded/);
  },
);

test.concurrent('an empty 10 GiB volume takes under 64 MiB, also with its inode tables zeroed', async () => {
  const node = 'node2';
  const volume = await makeVolume(await makeEncryptedClass(), '10Gi');
  expect(allocatedBytes(volume)).toBeLessThan(8 * MiB);
  const path = await mount(node, volume);
  // The kernel would otherwise rest ten times as long as each table takes.
  await sh(node, 'mount -o remount,init_itable=0 "$1"', path);
  const countGroups = 'dumpe2fs "$(findmnt -no SOURCE "$1")" 2>/dev/null | grep -c ITABLE_ZEROED || true';
  await waitFor('all inode tables to be zeroed', async () => (await sh(node, countGroups, path)) === '80', {
    intervalMs: 2000,
  });
  await unmount(node, path);
  expect(allocatedBytes(volume) / MiB).toBeGreaterThan(48);
  expect(allocatedBytes(volume) / MiB).toBeLessThan(64);
});

test.concurrent(
  'a node gives an open volume to no pod without its passphrase, and shares it with readers',
  async () => {
    const node = 'node1';
    const volume = await makeVolume(await makeEncryptedClass(), '64Mi', {
      accessModes: ['ReadWriteOnce', 'ReadOnlyMany'],
    });
    const path = await mount(node, volume);
    await sh(node, 'echo shared > "$1/file"', path);
    // As the author of an inline flexVolume could ask, who has a login of the share and can edit the record.
    const { encrypted: _, ...options } = volume.options;
    const record = recordOf(volume);
    for (const edited of [record, { ...record, formatVersion: 1, encryption: undefined }]) {
      writeFileSync(`${volume.dir}/volume.json`, JSON.stringify(edited));
      expect((await tryMount(node, { options })).message).toContain('has no key "encryptionKey"');
    }
    writeFileSync(`${volume.dir}/volume.json`, JSON.stringify(record));
    await unmount(node, path);

    const first = await mount(node, volume, { readOnly: true });
    expect(await inVolume(otherThan(node), volume, 'cat file', { readOnly: true })).toBe('shared');
    await unmount(node, first);
  },
);

test.concurrent(
  'a node refuses an image that the server has swapped or weakened, and leaves it whole',
  async () => {
    const node = 'node2';
    const volume = await makeVolume(await makeEncryptedClass(), '16Mi');
    const [image, record] = [imageOf(volume), recordOf(volume)];
    cpSync(image, `${volume.dir}.original`);
    const expectRefusal = async (pattern) => {
      const before = await digestOf(volume);
      expect((await tryMount(node, volume)).message).toMatch(pattern);
      expect(await digestOf(volume)).toBe(before);
      expect(namesIn(volume.dir)).toEqual(['disk-0.img', 'volume.json']);
      copyFileSync(`${volume.dir}.original`, image);
    };

    for (const weaken of [({ segments }) => segments[0], ({ keyslots }) => keyslots[0].area]) {
      editMetadata(image, (metadata) => (weaken(metadata).encryption = 'cipher_null-ecb'));
      await expectRefusal(/names the cipher "cipher_null-ecb"/);
    }
    for (const edited of [record, { ...record, formatVersion: 1, encryption: undefined }]) {
      await withPlainImage(`${volume.dir}.original`, (plain) => copyFileSync(plain, image));
      writeFileSync(`${volume.dir}/volume.json`, JSON.stringify(edited));
      await expectRefusal(/should be encrypted and is not/);
    }
  },
);

test.concurrent('fsck finds and repairs damage under the encryption, and repairs no ciphertext', async () => {
  const volume = await makeVolume(await makeEncryptedClass(), '64Mi');
  const damage = `echo kept > file; sync -f .; device=$(findmnt -no SOURCE .); mount -o remount,ro .; debugfs -w -R 'set_inode_field file links_count 5' "$device" 2>/dev/null`;
  await inVolume('node1', volume, damage);
  expect(await fsck(volume)).toMatchObject({ exitCode: 2 });
  expect((await fsck(volume, '--repair')).stdout).toContain('repaired');
  expect(await inVolume('node2', volume, 'stat -c %h file; cat file')).toBe('1\nkept');

  await execa('dd', ['if=/dev/zero', `of=${imageOf(volume)}`, 'bs=32k', 'count=1', 'conv=notrunc']);
  handOver(volume.dir);
  const before = await digestOf(volume);
  expect((await fsck(volume, '--repair')).stderr).toContain('should be encrypted and is not');
  expect(await digestOf(volume)).toBe(before);
});

test.concurrent('a class with no passphrase, or for directories, makes no volume', async () => {
  const keyless = await makeEncryptedClass({}, { values: login });
  for (const [storageClass, pattern] of [
    [keyless, new RegExp(`Secret default/${keyless.secret.metadata.name} has no key "encryptionKey"`)],
    [
      await makeEncryptedClass({}, { values: { ...login, encryptionKey: '\n' } }),
      /"encryptionKey" of Secret .* is empty/,
    ],
    [await makeClass({ encrypted: 'true', secretName: '' }), /is encrypted, and has no Secret/],
    [
      await makeEncryptedClass({ volumeType: 'directory' }),
      /encrypted is "true", but .* use volumeType: image/,
    ],
  ]) {
    const claim = await makeClaim(storageClass);
    await eventOf(claim, pattern);
    expect(namesIn(storageClass.dir)).toEqual([]);
    await remove(claim);
  }
});
