import { describe, expect, test } from 'vitest';
import { installKeyutils, kdc, nodeNames, realm, removeKeyutils, waitFor } from '../../lab/index.ts';
import { eventOf, patch } from '../../support/api.ts';
import { chrootsOf, kerberosClass, makeUser, secretData, useKerberos } from '../../support/kerberos.ts';
import { inVolume, mount, sh, tryMount, unmount } from '../../support/nodes.ts';
import { bound, deleteVolume, login, makeClaim, makeVolume, namesIn } from '../../support/storage.ts';
import { agentOn, loopnas } from '../../support/workloads.ts';

const server = useKerberos();

const folder = (mountOptions = 'sec=krb5', source = server.source) => ({
  options: { source, volumeType: 'directory', mountOptions },
});

describe.concurrent('with NTLM off', () => {
  test.for(['keytab', 'password', 'cache'])(
    'a %s serves the controller, the commands and both nodes, and nothing of it stays on them',
    async (kind) => {
      const user = await makeUser(server, kind);
      const options = kind === 'cache' ? ['cruid=1000', 'seal'] : [];
      const storageClass = await kerberosClass(server, user, {}, options);
      const volume = await makeVolume(storageClass, '64Mi');
      const settings = { secret: user.values };
      await inVolume('node1', volume, 'echo one >file; chown 33 file', settings);
      expect(await inVolume('node2', volume, 'stat -c %u file; cat file', settings)).toBe('33\none');
      expect((await loopnas(['ls', storageClass.name])).stdout).toContain(volume.options.subDir);
      await deleteVolume(volume);
      expect(namesIn(storageClass.dir)).toEqual([]);
      await waitFor('its keys to go', async () => (await chrootsOf('node1', user)).length === 0);
    },
  );

  test("a mounted login lends nothing to a volume with no Secret, with NTLM, or with that mount's cruid", async () => {
    const [owner, stranger] = await Promise.all([makeUser(server), makeUser(server, 'password')]);
    for (const node of nodeNames) {
      const path = await mount(node, folder(), { secret: owner.values });
      const [, cruid] = /cruid=(\d+)/.exec(await sh(node, 'findmnt -no OPTIONS "$1"', path));
      const borrowing = folder(`sec=krb5,cruid=${cruid},username=${owner.name}`);
      const said = async (volume, secret) => (await tryMount(node, volume, { secret })).message;
      expect(await said(borrowing, null)).toContain('sec=krb5 needs a login');
      expect(await said(borrowing, { username: `${owner.name}@${realm}`, password: 'guess' })).toContain(
        'is outdated or wrong',
      );
      expect(await said(folder(''), login)).toContain('add the mount option sec=krb5');
      const own = await mount(node, borrowing, { secret: stranger.values });
      expect(await sh(node, 'findmnt -no OPTIONS "$1"', own)).not.toContain(`cruid=${cruid}`);
      await Promise.all([unmount(node, path), unmount(node, own)]);
    }
  });

  test('a claim says that its keytab is outdated, and binds once the Secret has the new one', async () => {
    const user = await makeUser(server);
    const storageClass = await kerberosClass(server, user);
    const keytab = await kdc.newKeytab(user.name);
    const claim = await makeClaim(storageClass, '16Mi');
    await eventOf(claim, /the keytab of .* is outdated or wrong/);
    await patch(storageClass.secret, { data: secretData({ keytab }) });
    await deleteVolume(await bound(claim, storageClass));
  });
});

async function doctor(values, source = server.source) {
  const lines = Object.entries(values).map(
    ([key, value]) => `${key}=${value.toString(key === 'keytab' ? 'base64' : undefined)}`,
  );
  const { stdout } = await loopnas(
    ['doctor', source, '--mount-options=sec=krb5', '--credentials=-', '-o', 'json'],
    {
      input: lines.join('\n'),
      inside: await agentOn('node1'),
    },
  );
  const failed = JSON.parse(stdout).findings.filter(({ status }) => status === 'fail');
  return failed.map(({ check, detail }) => `${check}: ${detail}`).join('\n');
}

test('doctor tells the faults of Kerberos apart', async () => {
  const [{ values }, outdated] = await Promise.all([makeUser(server, 'password'), makeUser(server)]);
  await kdc.newKeytab(outdated.name);
  expect(await doctor(values)).toBe('');
  expect(await doctor(outdated.values)).toMatch(/^ticket: the keytab of .* is outdated/);
  expect(await doctor({ ...values, username: 'nobody' })).toContain(
    `does not know the principal nobody@${realm}`,
  );
  expect(await doctor({ ...values, kdc: `${kdc.name}:89` })).toMatch(/KDC of .*:89\) does not answer/);
  expect(await doctor(values, `//${server.address}/loopnas`)).toContain('the source is given by its address');

  const shiftClock = (seconds) => sh('node1', 'date -s "$1 seconds"', seconds);
  await shiftClock('+600');
  expect(await doctor(values).finally(() => shiftClock('-600'))).toContain('the clock of this node');

  await removeKeyutils('node1');
  expect(await doctor(values).finally(() => installKeyutils('node1'))).toMatch(/^request-key: .*keyutils/);
});

test('a command logs in with a keytab file, under a strict umask too', async () => {
  const { values } = await makeUser(server);
  const script = 'umask 077; loopnas ls "$0" --mount-options=sec=krb5 --credentials=-';
  const agent = await agentOn('node1');
  const { exitCode, stderr } = await agent.exec(['sh', '-c', script, server.source], {
    input: values.keytab,
    reject: false,
  });
  expect(exitCode, stderr).toBe(0);
});

test("the host's own Kerberos mounts still reach the host's own helper", async () => {
  const { values } = await makeUser(server);
  await inVolume('node1', folder(), 'true', { secret: values });
  const script = `
    trap 'rm /etc/request-key.d/cifs.spnego.conf' EXIT
    echo 'create cifs.spnego * * /bin/ln -s %k /tmp/asked' >/etc/request-key.d/cifs.spnego.conf
    rm -f /tmp/asked
    mount -t cifs "$1" /mnt -o "sec=krb5,ip=$2,username=admin" || readlink /tmp/asked`;
  expect(await sh('node1', script, server.source, server.address)).toMatch(/^\d+$/);
});
