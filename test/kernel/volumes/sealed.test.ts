// The Secrets that the controller keeps.
import { expect, test } from 'vitest';
import { waitFor } from '../../lab/index.ts';
import { gone, named, patch, remove, until } from '../../support/api.ts';
import { csiOf } from '../../support/csi.ts';
import {
  applyOutputOf,
  loseCluster,
  makeNamespace,
  succeeds,
  volumeWith,
  withdraw,
} from '../../support/lives.ts';
import { PASSPHRASE } from '../../support/luks.ts';
import { inVolume, sh, tryMount, unmount } from '../../support/nodes.ts';
import { plugins } from '../../support/pods.ts';
import {
  deleteVolume,
  kubeletSettings,
  login,
  makeClass,
  makeSecret,
  makeVolume,
  namesIn,
  ownServer,
  usingSecret,
} from '../../support/storage.ts';

test.concurrent(
  "a flex PV's Secret is sealed, opens only its own volume, and follows its Opaque original",
  async (context) => {
    const server = await ownServer(context);
    const original = await makeSecret(login, 'Opaque');
    const storageClass = await makeClass(usingSecret(original), { server });
    const [volume, other] = [await makeVolume(storageClass, '16Mi'), await makeVolume(storageClass, '16Mi')];
    const settings = await kubeletSettings(volume);
    const shown = Object.values(settings.secret)
      .flatMap((value) => [value, atob(value)])
      .join();
    for (const password of [login.password, btoa(login.password)]) expect(shown).not.toContain(password);
    await inVolume('node1', volume, 'echo hello >file', settings);

    // Whoever has seen the argument could put it into a Secret of their own.
    for (const [asked, namespace] of [
      [other, 'default'],
      [volume, 'elsewhere'],
    ])
      expect((await tryMount('node1', asked, { ...settings, namespace })).message).toContain(
        'sealed for another volume',
      );

    await server.setUser(login.username, 'changed');
    await patch(original, { stringData: { password: 'changed' } });
    const changed = await kubeletSettings(
      volume,
      (secret) => secret['loopnas-sealed'] !== settings.secret['loopnas-sealed'],
    );
    expect(await inVolume('node2', volume, 'cat file', changed)).toBe('hello');

    const { name, namespace } = volume.pv.spec.flexVolume.secretRef;
    await remove(named('Secret', name, namespace));
    expect(await inVolume('node2', volume, 'cat file', await kubeletSettings(volume))).toBe('hello');

    await remove(original);
    const lockedOut = await kubeletSettings(volume, (secret) => !secret['loopnas-sealed']);
    expect((await tryMount('node2', volume, lockedOut)).message).toContain(
      `${original.metadata.name} does not exist`,
    );
    await Promise.all([volume, other].map(deleteVolume));
    await gone(named('Secret', name, namespace));
  },
);

test.concurrent.for([
  ['flex', { encryptionSecret: '${pvc.metadata.namespace}/passphrase' }],
  [
    'csi',
    {
      'csi.storage.k8s.io/node-stage-secret-name': 'passphrase',
      'csi.storage.k8s.io/node-stage-secret-namespace': '${pvc.namespace}',
    },
  ],
])("through %s, a tenant's Secret needs only the passphrase", async ([volumePlugin, parameters]) => {
  const namespace = (await makeNamespace()).metadata.name;
  await makeSecret({ encryptionKey: PASSPHRASE }, 'Opaque', 'passphrase', namespace);
  const storageClass = await makeClass({ volumePlugin, encrypted: 'true', ...parameters });
  const volume = await volumeWith(storageClass, { namespace });
  const settings = await kubeletSettings(volume);
  if (volumePlugin === 'flex') await inVolume('node1', volume, 'echo hello >file', settings);
  else {
    const used = await csiOf('node1').use(volume, { secrets: settings.secret });
    await sh('node1', 'echo hello >"$1/file"', used.path);
    await used.end();
  }
  await succeeds(['fsck', storageClass.source, volume.options.subDir]);

  await loseCluster(volume);
  const restored = await applyOutputOf(['restore', storageClass.source, '--no-namespaces'], storageClass);
  const isItsOwn = (secret) => secret['loopnas-sealed'] !== settings.secret['loopnas-sealed'];
  expect(await inVolume('node2', restored, 'cat file', await kubeletSettings(restored, isItsOwn))).toBe(
    'hello',
  );
});

test.concurrent.for(plugins)(
  "through %s, a volume is deleted though its namespace's Secret went first",
  async (volumePlugin) => {
    const tenant = await makeNamespace();
    const namespace = tenant.metadata.name;
    const secret = await makeSecret(login, 'loopnas/smb', 'nas', namespace);
    const storageClass = await makeClass({
      volumePlugin,
      secretName: 'nas',
      secretNamespace: '${pvc.namespace}',
    });
    const volume = await volumeWith(storageClass, { namespace });
    await until(
      named('Secret', `loopnas-sealed-${volume.pv.metadata.name}`, 'loopnas'),
      'to be kept',
      () => true,
    );
    await withdraw(secret);
    await remove(tenant);
    await gone(volume.pv);
    expect(namesIn(storageClass.dir)).toEqual([]);
  },
);

test.concurrent('while it waits for the agent, the shim no longer has its arguments', async (context) => {
  const server = await ownServer(context);
  const volume = await makeVolume(await makeClass({}, { server }), '16Mi');
  await server.freeze();
  const mounting = tryMount('node1', volume);
  // The brackets keep each pattern from finding its own grep.
  const withArgument = (pattern) => sh('node1', 'grep -lsa "$1" /proc/[0-9]*/cmdline || true', pattern);
  await waitFor('the shim to wait', () => withArgument('loopnas-shi[m]'));
  expect(await withArgument(`${volume.options.subDir}.*secret/passwor[d]`)).toBe('');
  await server.thaw();
  const { path, status } = await mounting;
  if (status === 'Success') await unmount('node1', path);
});
