// The NAS and the cluster are lost together. All that is left is the manifests, and the repositories.
import { readFileSync } from 'node:fs';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { kubectl, startServer, up, waitFor, wipeCluster } from '../../lab/index.ts';
import { create, eventOf, get, named } from '../../support/api.ts';
import {
  backUp,
  COUNT_ROWS,
  expectRows,
  makeRepository,
  noMoverLeft,
  withStockRestore,
} from '../../support/backups.ts';
import { claimWith, makeNamespace, succeeds } from '../../support/lives.ts';
import { inVolume, mount, sh, unmount } from '../../support/nodes.ts';
import { deletePods, inPod, runPod } from '../../support/pods.ts';
import { startDatabase } from '../../support/snapshots.ts';
import {
  allocatedBytes,
  bound,
  claimSpec,
  loginAndKey,
  makeSecret,
  MiB,
  namesIn,
  unique,
} from '../../support/storage.ts';

const KINDS = {
  ext4: { on: 's3', node: 'node1', parameters: {} },
  xfs: { on: 'sftp', node: 'node2', size: '300Mi', parameters: { fsType: 'xfs' } },
  encrypted: { on: 'smb', node: 'node1', parameters: { encrypted: 'true' } },
  directory: {
    on: 'sftp',
    node: 'node2',
    parameters: { volumeType: 'directory' },
    mountOptions: ['mfsymlinks'],
  },
  block: { on: 's3', node: 'node2', parameters: { volumePlugin: 'csi' }, spec: { volumeMode: 'Block' } },
};

test(
  'after a fire, the same manifests bring every kind of volume back from S3, SFTP and SMB',
  { timeout: 20 * 60_000 },
  async (context) => {
    const repositories = {};
    for (const kind of ['s3', 'sftp', 'smb']) repositories[kind] = await makeRepository(context, kind);
    const [app, lostName] = [unique('app'), unique('lost')];
    const apply = async (nas) => {
      await makeSecret(loginAndKey, 'loopnas/smb', app);
      const claims = {};
      for (const [kind, { on, parameters, mountOptions, size = '64Mi', spec }] of Object.entries(KINDS)) {
        const name = `${app}-${kind}`;
        const all = {
          source: `${nas.source}/${app}`,
          secretName: app,
          secretNamespace: 'default',
          onExisting: 'restore',
          ...repositories[on].parameters,
          ...parameters,
        };
        await create({
          apiVersion: 'storage.k8s.io/v1',
          ...named('StorageClass', name),
          provisioner: 'loopnas',
          parameters: all,
          mountOptions,
        });
        claims[kind] = await claimWith({ name }, { name }, { ...claimSpec({ name }, size), ...spec });
      }
      return claims;
    };
    const allBound = async (claims, nas) =>
      Object.fromEntries(
        await Promise.all(
          Object.entries(claims).map(async ([kind, claim]) => [
            kind,
            await bound(claim, { dir: `${nas.shareDir}/${app}` }),
          ]),
        ),
      );

    const nas = await startServer({ name: unique('s') });
    context.onTestFinished(() => nas.remove());
    const before = await allBound(await apply(nas), nas);
    await eventOf(before.ext4.claim, /^NoBackupFound: there is no repository at s3:/);
    const commits = {};
    for (const [kind, { node, on }] of Object.entries(KINDS).filter(([, { spec }]) => !spec)) {
      const path = await mount(node, before[kind]);
      await sh(node, 'cd "$1"; ln -s db link', path);
      // A directory volume has no instant, so its database must be at rest.
      const database = kind === 'directory' ? undefined : startDatabase(node, path);
      await (database?.advance() ??
        sh(
          node,
          `sqlite3 /tmp/$2 'create table t(n); insert into t values (1)'; mv /tmp/$2 "$1/db"`,
          path,
          app,
        ));
      commits[kind] = database?.acknowledged ?? 1;
      const backup = await backUp(before[kind]);
      expect((await database?.stop()) ?? '').toBe('');
      await unmount(node, path);
      await withStockRestore(repositories[on], backup, async (folder) =>
        expectRows((await execa('sh', ['-c', COUNT_ROWS], { cwd: `${folder}/data` })).stdout, commits[kind]),
      );
    }
    // SQLite on a raw device, with a counter that is synced after each commit.
    const rows = `sqlite3 /tmp/db 'create table t(n)'; n=0
    while n=$((n + 1)); do
      sqlite3 /tmp/db "insert into t values ($n)"
      dd if=/tmp/db of=/disk bs=1M seek=$((n % 2 * 32)) conv=fsync 2>/dev/null; echo $n > /tmp/next; mv /tmp/next /tmp/commits; sleep 0.3
    done &`;
    const writer = await runPod('node2', { disk: before.block }, { script: rows });
    commits.block = await waitFor('some commits', async () =>
      Number(await inPod(writer, '[ "$(cat /tmp/commits)" -gt 2 ]; cat /tmp/commits')),
    );
    const blockBackup = await backUp(before.block);
    await deletePods(writer);
    const image = await withStockRestore(
      repositories.s3,
      blockBackup,
      async (folder) => (await execa('md5sum', { input: readFileSync(`${folder}/disk.img`) })).stdout,
    );
    await makeNamespace(lostName);
    const unlisted = await bound(await claimWith({ name: `${app}-ext4` }, { namespace: lostName }), {
      dir: '',
    });
    await inVolume('node1', unlisted, 'echo "not in Git" > file');
    await backUp(unlisted);

    await noMoverLeft('node1', 'node2');
    await nas.remove();
    await wipeCluster();
    await up();
    const newNas = await startServer({ name: unique('s') });
    context.onTestFinished(() => newNas.remove());
    await repositories.s3.stop();
    const claims = await apply(newNas);
    await eventOf(claims.xfs, /^ProvisioningFailed: Secret default\/repository-\S+ does not exist/);
    for (const repository of Object.values(repositories)) await repository.storeSecret();
    await eventOf(
      claims.ext4,
      /^ProvisioningFailed: the claim waits, since it may have a backup: the repository s3:\S+ cannot be reached/,
    );
    expect((await get(claims.ext4)).status.phase).toBe('Pending');
    await repositories.s3.start();

    const after = await allBound(claims, newNas);
    for (const kind of Object.keys(commits).filter((one) => one !== 'block')) {
      const script =
        '[ "$(readlink link)" = db ]; rm -rf /tmp/check; mkdir /tmp/check; cp db* /tmp/check; cd /tmp/check';
      expectRows(await inVolume('node1', after[kind], `${script}; ${COUNT_ROWS}`), commits[kind]);
    }
    const reader = await runPod('node1', { disk: after.block });
    expect(await inPod(reader, 'md5sum < /disk')).toBe(image);
    // A write that the instant cut in two can spoil only one of the two copies.
    const newest = `for at in 0 32; do dd if=/disk of=/tmp/db bs=1M skip=$at count=1 2>/dev/null; sqlite3 /tmp/db 'select count(*) from t' || true; done`;
    expect(Math.max(...(await inPod(reader, newest)).split('\n').map(Number))).toBeGreaterThanOrEqual(
      commits.block,
    );
    expect(allocatedBytes(after.block)).toBeLessThan(4 * MiB);
    await deletePods(reader);

    const printed = await succeeds([
      'restore',
      `${app}-ext4`,
      '--from-backup',
      '--volume',
      `${lostName}/${unlisted.claim.metadata.name}`,
    ]);
    await kubectl(['apply', '-f-'], { input: printed });
    expect(await inVolume('node2', await bound(await get(unlisted.claim), { dir: '' }), 'cat file')).toBe(
      'not in Git',
    );
    await noMoverLeft('node1', 'node2');
    expect(namesIn(`${newNas.shareDir}/${app}`).filter((name) => name.startsWith('.loopnas-new'))).toEqual(
      [],
    );
  },
);
