import { mkdtemp, open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { makeExt4Pieces, MAX_TEMPLATE_BYTES } from '../../../src/volume/content/ext4-templates.ts';

const MiB = 1024 ** 2;
const run = async (...argv) =>
  (await execa(argv[0], argv.slice(1), { env: { PATH: `${process.env.PATH}:/usr/sbin` } })).stdout;

test.for([16 * MiB, 1001 * MiB, MAX_TEMPLATE_BYTES])(
  'two filesystems of %i bytes from one template are sound, and each has one identity in all its superblocks',
  async (sizeBytes, { onTestFinished }) => {
    const folder = await mkdtemp(`${tmpdir()}/loopnas-template-`);
    onTestFinished(() => rm(folder, { recursive: true }));
    const identities = [];
    for (const image of [`${folder}/one`, `${folder}/two`]) {
      const pieces = await makeExt4Pieces(sizeBytes, { uid: 7, gid: 8, mode: 0o750 });
      expect(pieces.reduce((sum, { data }) => sum + data.length, 0)).toBeLessThan(4 * MiB);
      const file = await open(image, 'w');
      await file.truncate(sizeBytes);
      for (const { start, data } of pieces) await file.write(data, 0, data.length, start);
      await file.close();

      await run('e2fsck', '-fn', image);
      const whole = await run('dumpe2fs', image);
      const identityIn = (text) => [...text.matchAll(/(?:UUID|Hash Seed): +(\S+)/g)].map(([, id]) => id);
      for (const [, block] of whole.matchAll(/Backup superblock at (\d+)/g)) {
        const backup = await run('dumpe2fs', '-h', `-osuperblock=${block}`, '-oblocksize=4096', image);
        expect(identityIn(backup)).toEqual(identityIn(whole));
      }
      expect(await run('debugfs', '-R', 'stat /', image)).toMatch(/Mode: +0750.*User: +7 +Group: +8/s);
      identities.push({ pieces, ids: identityIn(whole) });
    }
    const [one, two] = identities;
    expect(new Set([...one.ids, ...two.ids]).size).toBe(4);
    const uuid = Buffer.from(one.ids[0].replaceAll('-', ''), 'hex');
    expect(one.pieces.filter(({ data }) => data.includes(uuid)).length).toBeGreaterThan(0);
    expect(two.pieces.filter(({ data }) => data.includes(uuid))).toEqual([]);
  },
);
