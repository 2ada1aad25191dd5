import { afterEach, expect, test, vi } from 'vitest';
import { log } from '../../../../src/base/log.ts';
import { fc } from '../../seeded.ts';
import { World } from './folders.ts';
import { allFiles } from './server.ts';

const takenOut = vi.hoisted(() => new Set());

vi.mock('../../../../src/volume/owners/rules.ts', async (original) => {
  const rules = Object.entries(await original());
  return Object.fromEntries(
    rules.map(([name, rule]) => [name, (...args) => (takenOut.has(name) ? undefined : rule(...args))]),
  );
});

log.level = 'silent';
afterEach(() => takenOut.clear());

const RUNS = Number(process.env.LOOPNAS_MODEL_RUNS ?? 100);
const any = fc.constantFrom;
// Few words, which serve as folders, namespaces and claims alike, so that paths often meet.
const folder = any('', '', 'a', 'A/media');
const storageClass = fc.record({
  folder,
  subDir: any(
    '',
    'media',
    'a/media/b',
    '${pvc.name}',
    '${pvc.name}',
    '${pvc.namespace}',
    '${pvc.namespace}/${pvc.name}',
    '${pvc.name}/b',
  ),
  volumeType: any('image', 'directory'),
  onDelete: any('delete', 'delete', 'archive', 'retain'),
  reclaimPolicy: any('Delete', 'Delete', 'Retain'),
  keepDeleted: any('7d', 'off'),
});
const times = (count, action) => Array(count).fill(action);
const step = fc.record({
  action: any(
    ...times(6, 'claim'),
    ...times(6, 'work'),
    ...times(4, 'deleteClaim'),
    ...times(3, 'settle'),
    'clone',
    'clone',
    'rebind',
    'rebind',
    'writePv',
    'restore',
  ),
  index: fc.nat(11),
  changes: fc.nat(24),
  folder,
  namespace: any('a', 'b'),
  name: any('a', 'b', 'media', 'archived-media', 'volume.json'),
});

/** Plays seeded lives up to the first violation, and counts what they went through. */
async function explore(settings = {}) {
  const seen = {};
  const lives = fc.asyncProperty(
    fc.array(fc.noBias(storageClass), { minLength: 2, maxLength: 4 }),
    fc.array(fc.noBias(step), { maxLength: 50, size: 'max' }),
    async (classes, steps) => {
      const world = new World(classes);
      for (const { action, ...draw } of [...steps, { action: 'restore', index: 1 }]) {
        await world[action](draw);
        world.observe();
      }
      for (const [name, count] of Object.entries(world.seen)) seen[name] = (seen[name] ?? 0) + count;
    },
  );
  await fc.assert(lives, { numRuns: RUNS, includeErrorInReport: true, ...settings });
  return seen;
}

test("no step removes or exposes another volume's data, and restore gives back exactly the live volumes", async () => {
  // The lives must reach the dangerous states, or this says nothing.
  for (const [name, count] of Object.entries(await explore())) expect(count, name).toBeGreaterThan(RUNS / 30);
}, 600_000);

test.for([
  ['reasonToKeep', /was removed/],
  ['objectionTo', /is exposed to|restore gave/],
])('the model finds the fault when %s is taken out', async ([rule, fault]) => {
  takenOut.add(rule);
  await expect(explore({ endOnFailure: true })).rejects.toThrow(fault);
});

test('a claim that takes an image back, and is deleted after a kill at any step, leaves its data', async () => {
  const reusing = {
    folder: '',
    subDir: '${pvc.name}',
    volumeType: 'image',
    onExisting: 'reuse',
    reclaimPolicy: 'Retain',
  };
  const outcomes = new Set();
  for (let changes = 0; changes < 20; changes++) {
    const world = new World([reusing]);
    const claim = () => world.claim({ index: 0, namespace: 'a', name: 'db' });
    claim();
    await world.settle();
    world.cluster.objects.forEach(
      ({ kind }, key) => kind !== 'StorageClass' && world.cluster.objects.delete(key),
    );
    const { metadata } = claim();
    // Nothing but the new claim has work, and no pod writes to its volume.
    world.volumes.set(`pvc-${metadata.uid}`, { state: 'deleted' });
    world.volumes.get('pvc-uid1').state = 'deleted';
    await world.work({ index: 0, changes });
    const isTaken = allFiles().some(({ head }) => head.includes('formerPvNames'));
    outcomes.add(`${isTaken} ${world.cluster.all('PersistentVolume').length}`);
    world.deleteClaim({ index: 0 });
    await world.settle();
    expect(world.cluster.all('PersistentVolumeClaim')).toEqual([]);
    expect(allFiles().filter(({ head }) => head.includes('data of pvc-uid1;'))).toHaveLength(1);
  }
  expect([...outcomes]).toEqual(['false 0', 'true 0', 'true 1']);
});

test("deleting an image leaves another volume's folder inside its own", async () => {
  const world = new World([
    { folder: '', subDir: '${pvc.name}', volumeType: 'image', onDelete: 'delete', reclaimPolicy: 'Delete' },
  ]);
  const draw = { index: 0, folder: 'A/media', namespace: 'a', name: 'a' };
  world.claim(draw);
  await world.settle();
  world.writePv(draw);
  world.observe();
  world.deleteClaim(draw);
  await world.settle();
  expect([...world.volumes.values()].map(({ path, state }) => [path, state])).toEqual([
    ['a', 'deleted'],
    ['a/media', 'live'],
  ]);
  expect(world.seen.kept).toBe(1);
});
