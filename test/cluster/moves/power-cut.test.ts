// @module-tag long
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { backUp, claimFromBackup, makeRepository } from '../../support/backups.ts';
import { nameIn } from '../../support/lives.ts';
import { inVolume } from '../../support/nodes.ts';
import { bound, cloneOf, makeClaim, makeClass, makeVolume, ownServer } from '../../support/storage.ts';

test.concurrent.for(['a copy', 'a restore'])(
  'the files of %s into a directory volume survive a power cut as soon as it is bound',
  async (way, context) => {
    const server = await ownServer(context, { disk: 'ssd' });
    const { parameters } = await makeRepository(context, 'rest');
    const original = await makeVolume(await makeClass(parameters), '64Mi');
    await inVolume(
      'node1',
      original,
      'mkdir in; echo one > in/file; echo two > fixed; chmod 444 fixed; ln -s fixed link',
    );
    const folders = await makeClass(
      { volumeType: 'directory' },
      { server, reclaimPolicy: 'Retain', mountOptions: ['mfsymlinks'] },
    );
    const claim =
      way === 'a copy'
        ? await makeClaim(folders, '64Mi', cloneOf(original))
        : await backUp(original).then(() => claimFromBackup(folders, nameIn(original).name));
    const { dir } = await bound(claim, folders);
    await server.cutPower();
    await server.start();
    expect(['in/file', 'fixed'].map((name) => readFileSync(`${dir}/${name}`, 'utf8'))).toEqual([
      'one\n',
      'two\n',
    ]);
  },
);
