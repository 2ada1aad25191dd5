// @module-tag long
import { expect, test } from 'vitest';
import { inLab, waitFor } from '../../lab/index.ts';
import { get } from '../../support/api.ts';
import { setUpDrill, VICTIMS } from '../../support/backup-faults.ts';
import { backUp, makeDue, snapshotsIn } from '../../support/backups.ts';
import { mount, mountEventually, sh, unmount } from '../../support/nodes.ts';
import { damageIn } from '../../support/storage.ts';

for (const victim of VICTIMS) {
  test(`when the ${victim} is killed during a backup, the next run succeeds and nothing is left`, async (context) => {
    const { repository, volume, strike, expectAllWell } = await setUpDrill(context);
    let path = await mount('node1', volume);
    const digest = await sh(
      'node1',
      'cd "$1"; head -c 60M /dev/urandom > new; sync new .; md5sum < new',
      path,
    );
    const earlier = repository.packs().length;
    await makeDue(volume);
    expect(await strike(victim, () => repository.packs().length > earlier)).toBe('node1');
    if (victim === 'node') path = await mountEventually('node1', volume);

    await waitFor(
      'a scheduled backup',
      async () => (await get(volume.pv)).metadata.annotations['loopnas/last-scheduled-backup'] > '2002',
    );
    await backUp(volume);
    const [, ...later] = await snapshotsIn(repository);
    for (const { id } of later) {
      const [argv, options] = await repository.stock(['dump', '--no-lock', id, '/data/new']);
      expect((await inLab(['sh', '-c', '"$@" | md5sum', 'sh', ...argv], options)).stdout).toBe(digest);
    }
    expect(later.length).toBeGreaterThanOrEqual(2);
    await expectAllWell();
    expect(repository.locks()).toEqual([]);
    await unmount('node1', path);
    expect(await damageIn(volume)).toBe('');
  });
}
