// Nodes whose SELinux enforces Debian's policy, which confines the kubelet, containerd and the pods. The server takes
// only Kerberos, so that the kernel's helper runs under the policy too.
import { writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { kdc, nodeNames, waitFor } from '../lab/index.ts';
import { create, eventOf, named, patch } from '../support/api.ts';
import { backUp, claimFromBackup } from '../support/backups.ts';
import {
  chrootsOf,
  countLogins,
  kerberosClass,
  makeUser,
  secretData,
  useKerberos,
} from '../support/kerberos.ts';
import { makeNamespace } from '../support/lives.ts';
import { PASSPHRASE } from '../support/luks.ts';
import { sh } from '../support/nodes.ts';
import { deletePods, inPod, plugins, podSpec, runPod } from '../support/pods.ts';
import { confinedTo, denialsOn } from '../support/selinux.ts';
import { bound, cloneOf, kubeletSettings, makeSecret, makeVolume, unique } from '../support/storage.ts';
import { outlive } from '../support/ticket-drill.ts';

const OWN = 'system_u:object_r:container_file_t:s0:c1,c2';
const server = useKerberos();

async function volumeOf(parameters, spec?, mountOptions?) {
  const storageClass = await kerberosClass(server, await makeUser(server), parameters, mountOptions);
  return makeVolume(storageClass, '64Mi', spec);
}

describe.concurrent('a confined pod', () => {
  test.for(plugins)(
    'writes its volumes through %s, its labels move with an image, and other categories are denied',
    async (volumePlugin) => {
      const [from, to] = volumePlugin === 'flex' ? nodeNames : nodeNames.toReversed();
      const [image, directory] = await Promise.all(
        ['image', 'directory'].map((volumeType) => volumeOf({ volumePlugin, volumeType })),
      );
      const first = await runPod(from, { image, directory }, confinedTo('c1,c2'));
      expect(await sh(from, 'getenforce')).toBe('Enforcing');
      expect(await inPod(first, 'cat /proc/self/attr/current')).toContain('container_t:s0:c1,c2');
      await inPod(first, 'mkdir /image/folder; echo one >/image/folder/file; echo two >/directory/file');
      await deletePods(first);

      // Nothing relabels a volume that is only read, so its labels can only have come with it.
      const read = { image: { ...image, readOnly: true } };
      const [reader, stranger] = await Promise.all([
        runPod(to, { ...read, directory }, confinedTo('c1,c2')),
        runPod(to, read, confinedTo('c3,c4')),
      ]);
      const script = 'stat -c %C /image/folder/file; cat /image/folder/file /directory/file';
      expect(await inPod(reader, script)).toBe(`${OWN}\none\ntwo`);
      await expect(inPod(stranger, 'cat /image/folder/file')).rejects.toThrow('Permission denied');
      await deletePods(reader, stranger);
    },
  );

  test('writes a copy that a mover has made, and that is mounted with its context', async () => {
    const directory = await volumeOf({ volumeType: 'directory' });
    writeFileSync(`${directory.dir}/file`, 'kept\n');
    // What a kubelet adds by seLinuxMount. This one does not while Debian's policy is enforced.
    const image = await volumeOf({ volumePlugin: 'csi' }, cloneOf(directory), [`context="${OWN}"`]);
    const pod = await runPod('node1', { image }, confinedTo('c1,c2'));
    expect(await inPod(pod, 'grep " /image " /proc/mounts')).toContain(`,context="${OWN}"`);
    expect(await inPod(pod, 'echo more >>/image/file; cat /image/file')).toBe('kept\nmore');
    await deletePods(pod);
  });

  test("of another namespace cannot borrow a volume's Kerberos login on its node", async () => {
    const directory = await volumeOf({ volumeType: 'directory' });
    const owner = await runPod('node2', { directory }, confinedTo('c1,c2'));
    const [, cruid] = /cruid=(\d+)/.exec(await inPod(owner, 'grep " /directory " /proc/mounts'));
    const tenant = await makeNamespace();
    const namespace = tenant.metadata.name;
    await patch(tenant, { metadata: { labels: { 'loopnas/allow-inline-volumes': 'true' } } });
    await makeSecret((await kubeletSettings(directory)).secret, 'loopnas/smb', 'seen', namespace);
    const tryPod = (data) =>
      waitFor('the namespace to take pods', () =>
        create({
          apiVersion: 'v1',
          ...named('Pod', unique('pod'), namespace),
          spec: podSpec('node2', { data }),
        }),
      );
    const volumeAttributes = { source: directory.options.source, mountOptions: `sec=krb5,cruid=${cruid}` };
    const pods = await Promise.all([
      tryPod({ csi: { driver: 'loopnas', volumeAttributes } }),
      tryPod({
        flexVolume: { driver: 'loopnas/smb', options: directory.options, secretRef: { name: 'seen' } },
      }),
    ]);
    await eventOf(pods[0], /FailedMount: .*sec=krb5 needs a login/);
    await eventOf(pods[1], /FailedMount: .*for a claim in another namespace/);
    await deletePods(owner, ...pods);
  });
});

test(
  'a running CSI volume gets a password from its Secret before the KDC has it, and then goes on with it',
  { tags: ['long'] },
  async () => {
    const user = await makeUser(server, 'password', 15);
    const storageClass = await kerberosClass(server, user, { volumePlugin: 'csi' });
    const pod = await runPod('node1', { image: await makeVolume(storageClass, '64Mi') }, confinedTo('c1,c2'));
    await patch(storageClass.secret, { data: secretData({ password: 'changed' }) });
    const [chroot] = await chrootsOf('node1', user);
    await waitFor(
      'the node to have both',
      async () => (await sh('node1', 'ls "$1/keys" | wc -l', chroot)) === '2',
    );
    await outlive({ node: 'node1', user }, 1);
    expect(await countLogins('node1', user, 'PREAUTH_FAILED')).toBe(0);

    await kdc.admin('cpw', '-pw', 'changed', user.name);
    await outlive({ node: 'node1', user }, 2);
    expect(await inPod(pod, 'echo on >/image/file; sync /image/file; cat /image/file')).toBe('on');
    expect(await countLogins('node1', user, 'PREAUTH_FAILED')).toBe(1);
    await deletePods(pod);
  },
);

test(
  'a running, encrypted volume goes to a repository that takes only Kerberos, and comes back',
  { tags: ['long'] },
  async () => {
    const [user, keeper] = await Promise.all([makeUser(server), makeUser(server)]);
    const repository = await makeSecret({
      RESTIC_REPOSITORY: `${server.source}/backups`,
      RESTIC_PASSWORD: 'of the repository',
      mountOptions: 'sec=krb5',
      keytab: keeper.values.keytab.toString('base64'),
    });
    const values = { keytab: user.values.keytab, encryptionKey: PASSPHRASE };
    const storageClass = await kerberosClass(
      server,
      { values },
      { encrypted: 'true', backupSecret: `default/${repository.metadata.name}`, backupSchedule: 'off' },
    );
    const image = await makeVolume(storageClass, '64Mi');
    const writer = await runPod('node1', { image }, confinedTo('c1,c2'));
    await inPod(writer, 'echo saved >/image/file; sync /image/file');
    await backUp(image);
    const restored = await bound(
      await claimFromBackup(storageClass, image.claim.metadata.name),
      storageClass,
    );
    const reader = await runPod('node2', { restored }, confinedTo('c7,c8'));
    expect(await inPod(reader, 'cat /restored/file')).toBe('saved');
    await deletePods(writer, reader);
  },
);

test('SELinux has denied loopnas nothing', async () => {
  for (const node of nodeNames) {
    const { ofNode, others } = await denialsOn(node);
    expect(ofNode, 'denials reach the log').not.toEqual([]);
    expect(others).toEqual([]);
  }
});
