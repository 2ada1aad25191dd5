import { execa } from 'execa';
import { expect, test } from 'vitest';
import { nodeNames } from '../../lab/index.ts';
import { expandTo, mount, noTracesOf, sh, sizeOf, tryMount, unmount } from '../../support/nodes.ts';
import { withFilesOf } from '../../support/snapshots.ts';
import {
  allocatedBytes,
  damageIn,
  GiB,
  imageOf,
  login,
  makeEncryptedClass,
  makeVolume,
  MiB,
  unique,
} from '../../support/storage.ts';

test.concurrent.for(nodeNames)(
  'an encrypted volume on %s is sparse, grows, opens only with its passphrase, and shows the server no text',
  async (node) => {
    const storageClass = await makeEncryptedClass();
    const volume = await makeVolume(storageClass, '256Mi');
    expect(allocatedBytes(volume)).toBeLessThan(8 * MiB);
    const [path, text] = [await mount(node, volume), unique('text')];
    await sh(node, 'echo "$2" > "$1/file"', path, text);
    expect(
      (await tryMount(node, volume, { secret: { ...login, encryptionKey: 'another' } })).message,
    ).toContain(`key "encryptionKey" of Secret default/${storageClass.secret.metadata.name} does not open`);
    expect(await expandTo(node, path, GiB / 2)).toMatchObject({ status: 'Success' });
    expect((await sizeOf(node, path)).bytes).toBeGreaterThan(0.45 * GiB);
    await unmount(node, path);
    await noTracesOf(node, storageClass, volume);

    const holdsText = async (file) =>
      (await execa('grep', ['-zqF', text, file], { reject: false })).exitCode === 0;
    expect(await holdsText(imageOf(volume))).toBe(false);
    expect(await withFilesOf(volume, ['file'], (folder) => holdsText(`${folder}/file`))).toBe(true);
    expect(await damageIn(volume)).toBe('');
  },
);
