import { expect, test } from 'vitest';
import { applySavedChunks } from '../../../src/agent/snapshots/chunk-store.ts';
import { unattended } from '../../../src/base/time.ts';
import { contentStep } from '../../../src/controller/snapshots/api.ts';
import { parseFromSnapshot } from '../../../src/controller/snapshots/from-snapshot.ts';
import { formatSnapshotId, parseSnapshotId } from '../../../src/csi/snapshot-id.ts';
import { CHUNK_BYTES, chunksIn, listSavedChunks, storeBytesFor } from '../../../src/linux/dm-snapshot.ts';
import { parseMountOptions } from '../../../src/share/options.ts';
import { parseSource } from '../../../src/share/source.ts';
import { parseKeep } from '../../../src/volume/settings/keep.ts';
import { parseClass } from '../../../src/volume/settings/parameters.ts';
import { nextRunMs, parseSchedule } from '../../../src/volume/settings/schedule.ts';
import { parseRequest } from '../../../src/volume/snapshots/request.ts';
import { dueMsOf, surplusOf } from '../../../src/volume/snapshots/scheduled.ts';
import { folderOf } from '../../../src/volume/snapshots/store.ts';
import { fc } from '../seeded.ts';

const orInvalid = (parse) => {
  try {
    return parse();
  } catch (error) {
    expect(error.kind).toBe('invalid');
  }
};

test.for([
  ['@hourly', '2030-01-02T13:00'],
  [' @Daily\n', '2030-01-03T00:00'],
  ['@weekly', '2030-01-06T00:00'],
  ['*/15  * * * *', '2030-01-02T12:15'],
  ['30 3 * * MON-FRI', '2030-01-03T03:30'],
  ['0 0 29 2 *', '2032-02-29T00:00'],
])('the schedule %j runs next at %s UTC', ([text, next]) => {
  expect(nextRunMs(parseSchedule('it', text), Date.parse('2030-01-02T12:03Z'))).toBe(Date.parse(`${next}Z`));
});

test.for([
  'daily',
  '1h',
  '* * * *',
  '* * * * * *',
  '61 * * * *',
  '0 0 30 2 *',
  '2030-01-01T00:00:00',
  '@reboot',
])('the schedule %j is refused', (snapshotSchedule) =>
  expect(() => parseClass({ source: '//nas/a', snapshotSchedule }, [], { pvName: 'pv' })).toThrow(
    `parameter snapshotSchedule is "${snapshotSchedule}"`,
  ),
);

test('a directory class can have no schedule', () => {
  const parameters = { source: '//nas/a', volumeType: 'directory', snapshotSchedule: '@daily' };
  expect(() => parseClass(parameters, [], { pvName: 'pv' })).toThrow('only image volumes have snapshots');
});

test('any schedule is refused or has a next run, and any count is refused or keeps a snapshot', () => {
  const field = fc.stringMatching(/^(\*|\d{1,2}|\d-\d{1,2}|\*\/\d|mon|[\d,L?*/-]{1,3})$/);
  const texts = fc.oneof(
    fc.string(),
    fc.array(field, { minLength: 5, maxLength: 5 }).map((all) => all.join(' ')),
  );
  fc.assert(
    fc.property(texts, fc.integer({ min: 0, max: 4e12 }), (text, nowMs) => {
      const schedule = orInvalid(() => parseSchedule('it', text));
      if (schedule) expect(nextRunMs(schedule, nowMs)).toSatisfy((ms) => ms > nowMs && ms % 60_000 === 0);
      expect(orInvalid(() => Math.max(...Object.values(parseKeep('it', text)))) ?? 1).toBeGreaterThanOrEqual(
        1,
      );
    }),
  );
});

const volume = { pvName: 'pv', createdAt: '2030-01-01T00:10:00.000Z' };
const history = fc
  .array(
    fc.record({
      origin: fc.constantFrom('schedule', 'schedule', 'manual', 'api', 'rollback'),
      isWhole: fc.boolean(),
      volume: fc.constantFrom(volume, volume, { ...volume, createdAt: '2020-01-01T00:00:00.000Z' }),
    }),
    { maxLength: 12 },
  )
  .map((all) =>
    all.map(({ isWhole, ...record }, day) => ({
      name: `s${day}`,
      isWhole,
      record: { ...record, createdAt: new Date(Date.UTC(2030, 1, day + 1, 5)).toISOString() },
    })),
  );
const isOwn = ({ record }) => record.origin === 'schedule' && record.volume === volume;

test("pruning takes only a volume's own scheduled snapshots, the oldest, and only once the new one is whole", () => {
  fc.assert(
    fc.property(history, fc.integer({ min: 1, max: 4 }), fc.nat(11), (snapshots, keep, index) => {
      const surplus = surplusOf(
        { expression: '@daily', keep: { last: keep } },
        volume,
        snapshots,
        `s${index}`,
      );
      const whole = snapshots.filter((one) => isOwn(one) && one.isWhole);
      if (!whole.includes(snapshots[index])) return void expect(surplus).toEqual([]);
      expect(surplus.every(isOwn)).toBe(true);
      const left = whole.filter((one) => !surplus.includes(one));
      expect(left).toHaveLength(Math.min(keep, whole.length));
      expect(left).toContain(snapshots[index]);
      if (keep > 1) expect(left).toContain(whole.at(-1));
    }),
  );
});

test('a run is due at the first time after the newest whole scheduled snapshot, or after the volume was made', () => {
  fc.assert(
    fc.property(history, (snapshots) => {
      const since = snapshots.findLast((one) => isOwn(one) && one.isWhole)?.record ?? volume;
      const midnight = Math.ceil(Date.parse(since.createdAt) / 86_400_000) * 86_400_000;
      expect(dueMsOf({ expression: '@daily' }, volume, snapshots)).toBe(midnight);
    }),
  );
});

test("a handle reads back as its snapshot, and one of the usual names fits CSI's 128 bytes", () => {
  fc.assert(
    fc.property(
      fc.uuid(),
      fc.uuid(),
      fc.constantFrom('', 'a/b'),
      fc.constantFrom('', 'vers=3.0,seal'),
      (a, b, parent, text) => {
        const place = { parent, pvName: `pvc-${a}`, name: `snapshot-${b}` };
        const named = {
          source: parseSource('//nas.home.example/kubernetes'),
          options: parseMountOptions([text], 'image'),
          place,
        };
        const id = formatSnapshotId(named);
        expect(parseSnapshotId(id)).toEqual(named);
        expect(id.length).toBeLessThanOrEqual(128);
      },
    ),
  );
});

test("no handle or annotation leads out of a volume's snapshots", () => {
  const part = fc.oneof(fc.constantFrom('', 'a', 'a', '..', 'a/..', '../a', 'a\\b', '.', 'a.'), fc.string());
  fc.assert(
    fc.property(part, part, part, (parent, pvName, name) => {
      const { place } = parseSnapshotId(`//nas/a|${parent}|${pvName}|${name}|`) ?? {};
      if (place)
        expect(folderOf(place)).toMatch(/^(?!(.*\/)?\.\.\/).*\.loopnas-snapshots\/\w[\w.-]*\/\w[\w.-]*$/);
      expect(orInvalid(() => parseFromSnapshot(`${pvName}/${name}`))?.name ?? 'a').toMatch(/^\w[\w.-]*$/);
    }),
    { numRuns: 3000 },
  );
});

test('a request that is half written, or of an unknown kind, is not acted on', () => {
  const text = JSON.stringify({ state: 'copied', sizeBytes: 5, revision: 'r' });
  expect(parseRequest(`${text}   `)).toEqual(JSON.parse(text));
  for (let length = 0; length < text.length; length++)
    expect(parseRequest(text.slice(0, length))).toBeUndefined();
  expect(parseRequest('{"state":"later"}')).toBeUndefined();
});

test('a snapshot is deleted only for our own content that is going, and that no VolumeSnapshot still has', () => {
  const deleted = { 'snapshot.storage.kubernetes.io/volumesnapshot-being-deleted': 'yes' };
  const content = fc.record({
    metadata: fc.record({
      deletionTimestamp: fc.constantFrom(undefined, 'now'),
      annotations: fc.constantFrom(undefined, deleted),
      finalizers: fc.constant(['snapshot.storage.kubernetes.io/volumesnapshotcontent-bound-protection']),
    }),
    spec: fc.record({
      driver: fc.constantFrom('loopnas', 'other'),
      source: fc.constantFrom({ volumeHandle: 'v' }, { snapshotHandle: 's' }),
      volumeSnapshotRef: fc.constantFrom({}, { uid: 'u' }),
    }),
    status: fc.constantFrom(undefined, { readyToUse: true }),
  });
  fc.assert(
    fc.property(content, (one) => {
      const { metadata, spec } = one;
      const isFree = metadata.annotations || (spec.source.snapshotHandle && !spec.volumeSnapshotRef.uid);
      const mayGo = Boolean(spec.driver === 'loopnas' && metadata.deletionTimestamp && isFree);
      expect(contentStep(one) === 'deleteSnapshot').toBe(mayGo);
    }),
  );
});

/** The chunks of a store as the kernel lays it out, by their number, and where each saved one went. */
function storeOf(originChunks) {
  const chunks = new Map();
  const entries = CHUNK_BYTES / 16;
  const places = originChunks.map((number, count) => {
    const indexAt = 1 + Math.floor(count / entries) * (entries + 1);
    const index = chunks.get(indexAt) ?? chunks.set(indexAt, Buffer.alloc(CHUNK_BYTES)).get(indexAt);
    const place = indexAt + 1 + (count % entries);
    index.writeBigUInt64LE(BigInt(number), (count % entries) * 16);
    index.writeBigUInt64LE(BigInt(place), (count % entries) * 16 + 8);
    return place;
  });
  return {
    chunks,
    places,
    read: (position) => chunks.get(position / CHUNK_BYTES) ?? Buffer.alloc(CHUNK_BYTES),
  };
}

test.for([0, 1, 4095, 4096, 4097, 8192])(
  'a store of %i chunks is read to its end, and fits its size',
  async (count) => {
    const { read, places } = storeOf(Array.from({ length: count }, (_, number) => number));
    expect(
      (await listSavedChunks(async (position) => read(position))).map(({ inStore }) => inStore / CHUNK_BYTES),
    ).toEqual(places);
    expect(((places.at(-1) ?? 0) + 1) * CHUNK_BYTES).toBeLessThan(storeBytesFor(count * CHUNK_BYTES));
    // The kernel counts as used all that lies before the next chunk's place.
    expect(chunksIn(storeOf(Array(count + 1).fill(0)).places.at(-1) * CHUNK_BYTES)).toBe(count);
  },
);

test('the saved chunks turn a copy that met any writes into that of the instant, and fill no hole with zeros', async () => {
  const chunk = fc.record({
    old: fc.nat(2),
    isMapped: fc.boolean(),
    written: fc.option(fc.integer({ min: 3, max: 4 })),
  });
  await fc.assert(
    fc.asyncProperty(
      fc.array(chunk, { minLength: 1, maxLength: 40, size: 'max' }),
      fc.constantFrom(0, 512),
      async (all, cut) => {
        const sizeBytes = all.length * CHUNK_BYTES - cut;
        const isCopied = ({ old, isMapped }) => old > 0 || isMapped;
        const imageOf = (valueOf) =>
          Buffer.concat(
            all.map((one) => Buffer.alloc(CHUNK_BYTES, valueOf(one))),
            sizeBytes,
          );
        const copy = imageOf((one) => (isCopied(one) ? (one.written ?? one.old) : 0));
        const copied = all.flatMap((one, at) =>
          isCopied(one) ? [{ start: at * CHUNK_BYTES, bytes: CHUNK_BYTES }] : [],
        );
        const saved = all.flatMap(({ written }, at) => (written ? [at] : [])).reverse();
        const { chunks, places, read } = storeOf(saved);
        saved.forEach((at, count) => chunks.set(places[count], Buffer.alloc(CHUNK_BYTES, all[at].old)));

        const write = async (data, position) => {
          for (let at = position; at < position + data.length; at += CHUNK_BYTES)
            expect(isCopied(all[at / CHUNK_BYTES])).toBe(true);
          expect(data.copy(copy, position)).toBe(data.length);
        };
        const store = { read: async (...args) => ({ buffer: read(args[3]) }) };
        await applySavedChunks(store, { write }, { copied, count: saved.length, sizeBytes }, unattended);
        expect(copy.equals(imageOf(({ old }) => old))).toBe(true);
      },
    ),
    { numRuns: 100 },
  );
});
