import { expect, test } from 'vitest';
import { withUndo } from '../../../src/base/undo.ts';
import { parseCifsStats } from '../../../src/linux/io-stats.ts';
import { mountAround, parseMountTable } from '../../../src/linux/mount-table.ts';
import { findData } from '../../../src/volume/content/copy.ts';
import { markerName, survey } from '../../../src/volume/format/layout.ts';
import { fc } from '../seeded.ts';

test('any path comes back from the mount table as it was', () => {
  const escape = (text) =>
    text.replace(/[ \t\n\\]/g, (character) => `\\${character.charCodeAt(0).toString(8).padStart(3, '0')}`);
  fc.assert(
    fc.property(
      fc.stringMatching(/^\/[a-z \t\n\\0-7é-]{1,12}$/),
      fc.constantFrom('', ' shared:1', ' master:2 shared:3'),
      (path, tags) => {
        const [entry] = parseMountTable(
          `36 35 0:50 / ${escape(path)} ro,nodev${tags} - cifs /${escape(path)} rw,vers=3.1.1\n`,
        );
        expect(entry).toEqual({
          device: '0:50',
          root: '/',
          path,
          readOnly: true,
          shared: tags !== '',
          fsType: 'cifs',
          source: `/${path}`,
          options: ['rw', 'vers=3.1.1'],
        });
      },
    ),
  );
});

test('a path lies in the deepest mount above it, not in one that only starts alike', () => {
  const table = ['/', '/var/lib/kubelet', '/var/lib/kube'].map((path) => ({ path }));
  expect(mountAround(table, '/var/lib/kubelet/pods').path).toBe('/var/lib/kubelet');
  expect(mountAround(table, '/var/lib/kubelet2').path).toBe('/');
});

test('copying only the runs with data gives the same bytes, and leaves out every page of zeros', () => {
  fc.assert(
    fc.property(
      fc.integer({ min: 1, max: 40_000 }),
      fc.array(fc.nat(39_999), { maxLength: 6 }),
      (length, offsets) => {
        const original = Buffer.alloc(length);
        for (const offset of offsets) original[offset % length] = 1;
        const runs = findData(original);
        const copy = Buffer.alloc(length);
        for (const { start, bytes } of runs) original.copy(copy, start, start, start + bytes);
        expect(copy.equals(original)).toBe(true);
        expect(runs.reduce((sum, { bytes }) => sum + bytes, 0)).toBeLessThanOrEqual(offsets.length * 4096);
      },
    ),
  );
});

test("a marker is found again whatever its node's name", () => {
  fc.assert(
    fc.property(fc.nat(), fc.string({ minLength: 1, maxLength: 300 }), (generation, holderName) => {
      const name = markerName({ generation, mode: 'write', holderId: 'ab12', holderName });
      const found = survey([name, 'disk-7.img', 'disk-07.img', 'disk-8.img.bak']);
      expect(found.generations).toEqual([7]);
      expect(found.markers.map(markerName)).toEqual([name]);
    }),
  );
});

test('the counters of one share add up over its mounts', () => {
  const section = (number, name) =>
    `${number}) \\\\nas\\${name}\nSMBs: 9\nBytes read: 10  Bytes written: 20\nTreeConnects: 4 total 1 failed\nCreates: 3 total 0 failed\nCloses: 2 total 0 failed\nReads: 5 total 0 failed\nWrites: 6 total 0 failed\n`;
  const shares = parseCifsStats(
    `Resources in use\n\n${section(1, 'Team Files')}${section(2, 'IPC$')}${section(3, 'Team Files\tDISCONNECTED ')}`,
  );
  expect([...shares]).toEqual([
    [
      '//nas/Team Files',
      { readBytes: 20, writtenBytes: 40, reads: 10, writes: 12, opens: 6, closes: 4, reconnects: 4 },
    ],
  ]);
});

test('a set-up that fails is undone in reverse, and keeps its own error', async () => {
  const undone = [];
  const setUp = withUndo(async (onFailure) => {
    for (const step of ['first', 'second']) onFailure(() => undone.push(step));
    throw new Error('third failed');
  });
  await expect(setUp).rejects.toThrow('third failed');
  expect(undone).toEqual(['second', 'first']);
});
