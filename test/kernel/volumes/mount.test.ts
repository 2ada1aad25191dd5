// @module-tag long
import { mkdtempSync, readFileSync, rmdirSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { execa } from 'execa';
import { describe, expect, test } from 'vitest';
import { nodeNames } from '../../lab/index.ts';
import { remove, until } from '../../support/api.ts';
import { inVolume, mount, noTracesOf, sh, tracesOf, tryMount, unmount } from '../../support/nodes.ts';
import { damageIn, imageOf, makeClass, makeVolume, MiB, namesIn } from '../../support/storage.ts';

describe.concurrent.each(nodeNames)('on %s', (node) => {
  test('the host has no Node, jq or cifs-utils', async () => {
    expect(
      await sh(node, 'for tool in sh node nodejs jq mount.cifs; do command -v $tool || true; done'),
    ).toMatch(/^\S*\/sh$/);
  });

  test('two mounts share one loop device, calls can be repeated, and the last unmount leaves nothing', async () => {
    const storageClass = await makeClass({}, { mountOptions: ['noatime', 'commit=7'] });
    const volume = await makeVolume(storageClass);
    const reader = await mount(node, volume, { readOnly: true });
    const writer = await mount(node, volume);
    await mount(node, volume, { path: writer });

    await sh(node, 'echo hello > "$1/file"', writer);
    expect(await sh(node, 'cat "$1/file"', reader)).toBe('hello');
    await expect(sh(node, 'touch "$1/other"', reader)).rejects.toThrow('Read-only file system');
    expect(await sh(node, 'findmnt -no OPTIONS "$1"', writer)).toMatch(/^rw,nodev,noatime,.*commit=7[^\n]*$/);
    expect(await sh(node, 'blockdev --getra "$(findmnt -no SOURCE "$1")"', writer)).toBe('8192');
    const traces = await tracesOf(node, storageClass, volume);
    expect(traces.map((line) => (line.includes(' cifs ') ? 'share' : 'loop'))).toEqual(['share', 'loop']);

    await unmount(node, reader);
    expect(await sh(node, 'cat "$1/file"', writer)).toBe('hello');
    await unmount(node, writer);
    await unmount(node, writer);
    await noTracesOf(node, storageClass, volume);
    expect(namesIn(volume.dir)).toEqual(['disk-0.img', 'volume.json']);
    expect(await damageIn(volume)).toBe('');
  });

  test('a 64 MiB volume returns ENOSPC at its limit and stays usable', async () => {
    const volume = await makeVolume(await makeClass(), '64Mi');
    const script =
      'fallocate -l 48M big; dd if=/dev/zero of=big bs=1M seek=48 count=50 conv=fsync,notrunc 2>&1 || true; stat -c %s big; rm big; echo fine > small; sync small; cat small';
    const output = await inVolume(node, volume, script);
    expect(output).toContain('No space left on device');
    const [bytes, last] = output.split('\n').slice(-2);
    expect(Number(bytes)).toBeGreaterThan(50 * MiB);
    expect(last).toBe('fine');
    expect(statSync(imageOf(volume)).size).toBe(64 * MiB);
  });

  test('an unmount of a volume that is in use fails honestly', async () => {
    const path = await mount(node, await makeVolume(await makeClass()));
    const shim = '/usr/libexec/kubernetes/kubelet-plugins/volume/exec/loopnas~smb/smb';
    expect(JSON.parse(await sh(node, 'cd "$1"; "$2" unmount "$1"', path, shim))).toMatchObject({
      status: 'Failure',
      message: expect.stringContaining('still in use'),
    });
    await unmount(node, path);
  });
});

test.concurrent('24 volumes mount on one node at once, over one share mount', async () => {
  const storageClass = await makeClass();
  const volumes = await Promise.all(Array.from({ length: 24 }, () => makeVolume(storageClass, '16Mi')));
  const paths = await Promise.all(volumes.map((volume) => mount('node1', volume)));
  expect(
    await sh(
      'node1',
      'for path; do echo "$path" > "$path/mine"; done; for path; do cat "$path/mine"; done',
      ...paths,
    ),
  ).toBe(paths.join('\n'));
  expect(await tracesOf('node1', storageClass, ...volumes)).toHaveLength(1 + 24);
  await Promise.all(paths.map((path) => unmount('node1', path)));
  await noTracesOf('node1', storageClass, ...volumes);
});

test.concurrent('with Retain the folder stays, and stock mount opens the image', async () => {
  const volume = await makeVolume(await makeClass({}, { reclaimPolicy: 'Retain' }));
  await inVolume('node2', volume, 'echo kept > file');
  await remove(volume.claim);
  await until(volume.pv, 'to be Released', ({ status }) => status.phase === 'Released');

  const folder = mkdtempSync(`${tmpdir()}/loopnas-stock-`);
  await execa('mount', ['-o', 'loop,ro', imageOf(volume), folder]);
  try {
    expect(readFileSync(`${folder}/file`, 'utf8')).toBe('kept\n');
  } finally {
    await execa('umount', [folder]);
    rmdirSync(folder);
  }
});

test.concurrent.for(['ext4', 'xfs'])(
  'uid, gid and dir_mode set the root of a new %s volume',
  async (fsType) => {
    const volume = await makeVolume(
      await makeClass({ fsType }, { mountOptions: ['uid=1001,gid=1002', 'dir_mode=0750', 'file_mode=0777'] }),
    );
    expect(await inVolume('node2', volume, 'stat -c "%u %g %a" .; stat -f -c %T .; ls -A')).toBe(
      `1001 1002 750\n${fsType === 'xfs' ? 'xfs' : 'ext2/ext3'}`,
    );
  },
);

test.concurrent('fsGroup reaches existing files, and does not follow links', async () => {
  const volume = await makeVolume(await makeClass());
  await inVolume('node1', volume, 'umask 077; mkdir d; touch d/f; ln -s /etc/passwd d/link');
  const output = await inVolume(
    'node1',
    volume,
    'stat -c "%g %a" . d d/f; stat -c %g d/link; stat -Lc %g d/link',
    { fsGroup: 2000 },
  );
  expect(output.split('\n')).toEqual(['2000 2777', '2000 2770', '2000 660', '2000', '0']);
});

test.concurrent('a target that the host would not see is refused', async () => {
  const answer = await tryMount('node1', await makeVolume(await makeClass()), { path: '/tmp/elsewhere' });
  expect(answer.message).toContain('would not reach the host');
});
