// @module-tag long
import { expect, test } from 'vitest';
import { waitFor } from '../../lab/index.ts';
import { list } from '../../support/api.ts';
import { setUpDrill, VICTIMS } from '../../support/backup-faults.ts';
import { backUp, claimFromBackup, movers } from '../../support/backups.ts';
import { nameIn, withdraw } from '../../support/lives.ts';
import { allocatedBytes, bound, damageIn, MiB, namesIn } from '../../support/storage.ts';

const isFilling = ({ dir }) => namesIn(dir).some((name) => name.endsWith('+mover'));

for (const victim of VICTIMS) {
  test(`when the ${victim} is killed during a restore, the claim is bound only once it is whole`, async (context) => {
    const { repository, storageClass, volume, digest, digestOf, strike, expectAllWell } =
      await setUpDrill(context);
    const claim = await claimFromBackup(storageClass, nameIn(volume).name, { size: '128Mi' });
    await strike(victim, () => isFilling(storageClass) && repository.locks().length > 0);
    const [mover] = await movers();
    const restored = await bound(claim, storageClass);
    expect([await digestOf(restored), await damageIn(restored)]).toEqual([digest, '']);
    expect(allocatedBytes(restored)).toBeGreaterThan(48 * MiB);
    // A mover outlives the controller, and the next one takes its work.
    if (victim === 'controller') expect(await startsOf(claim)).toEqual([mover.metadata.name]);
    await backUp(volume);
    await expectAllWell();
    expect(repository.locks()).toEqual([]);
  });
}

test('a claim that is deleted during its restore leaves nothing', async (context) => {
  const { repository, storageClass, volume, expectAllWell } = await setUpDrill(context);
  const claim = await claimFromBackup(storageClass, nameIn(volume).name, { size: '128Mi' });
  await waitFor('the restore', () => isFilling(storageClass) && repository.locks().length > 0, {
    intervalMs: 10,
  });
  await repository.freeze();
  await withdraw(claim);
  await repository.thaw();
  await expectAllWell();
  expect(namesIn(storageClass.dir)).toEqual([volume.pv.metadata.name]);
});

/** The movers that the kubelets have started for a claim. */
async function startsOf({ metadata }) {
  const events = await list('Event', 'loopnas', 'fieldSelector=reason=Started');
  return events
    .map(({ involvedObject }) => involvedObject.name)
    .filter((name) => name.includes(metadata.uid));
}
