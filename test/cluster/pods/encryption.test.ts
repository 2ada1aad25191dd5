// @module-tag long
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { createInterface } from 'node:readline';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { exec, nodeNames } from '../../lab/index.ts';
import { inLab } from '../../lab/network/namespace.ts';
import { eventOf, eventsOf, patch, until } from '../../support/api.ts';
import { PASSPHRASE } from '../../support/luks.ts';
import { noTracesOf, sh } from '../../support/nodes.ts';
import { deletePods, inPod, makePod, plugins, running, runPod } from '../../support/pods.ts';
import {
  deleteVolume,
  digestOf,
  GiB,
  login,
  makeClass,
  makeEncryptedClass,
  makeVolume,
  namesIn,
  ownServer,
  unique,
} from '../../support/storage.ts';
import { agentOn, theController } from '../../support/workloads.ts';

const holds = async (path, text) =>
  (await execa('grep', ['-rzqF', text, path], { reject: false })).exitCode === 0;

/** Returns once it is listening, with the function that ends it. */
async function capture({ address }, file) {
  const tcpdump = inLab(['tcpdump', '-i', 'any', '-B', '262144', '-Z', 'root', '-w', file, 'host', address]);
  for await (const line of createInterface(tcpdump.stderr)) if (line.includes('listening')) break;
  tcpdump.stderr.resume();
  return async () => (
    tcpdump.kill('SIGINT'),
    expect((await tcpdump).stderr).toContain('\n0 packets dropped by kernel')
  );
}

/** Follows "Open a volume without loopnas" on a node, and gives the content of `file`. */
async function readByHand(node, server, { dir }) {
  const page = readFileSync(new URL('../../../docs/encryption.md', import.meta.url), 'utf8');
  const [opening, closing] = [...page.matchAll(/```sh\n((?:cryptsetup open|umount)[^`]*)```/g)].map(
    ([, block]) => block,
  );
  const name = unique('by-hand');
  const script = `
    mkdir "/mnt/${name}" "/mnt/${name}-share"; mount -t cifs "$1" "/mnt/${name}-share" -o "$2"; cd "/mnt/${name}-share/$3"
    ${opening.replaceAll('photos', name)}
    cat "/mnt/${name}/file"
    ${closing.replaceAll('photos', name)}
    cd /; umount -l "/mnt/${name}-share"`;
  const args = [
    server.source,
    `username=${login.username},password=${login.password}`,
    dir.slice(server.shareDir.length),
  ];
  return (await exec(node, ['sh', '-ec', script, 'sh', ...args], { input: `${PASSPHRASE}\n` })).stdout;
}

test.concurrent.for(nodeNames)(
  'what a pod on %s writes to ext4, xfs and raw block is on neither the share nor the wire, all three grow, and stock tools read it',
  async (node, context) => {
    const server = await ownServer(context);
    const folder = mkdtempSync(`${tmpdir()}/loopnas-capture-`);
    context.onTestFinished(() => rmSync(folder, { recursive: true }));
    const [flex, csi, plainClass] = await Promise.all([
      makeEncryptedClass({}, { server }),
      makeEncryptedClass(
        { volumePlugin: 'csi', fsType: 'xfs' },
        { server, values: { ...login, CRYPTO_KEY_VALUE: `${PASSPHRASE}\n` } },
      ),
      makeClass({}, { server }),
    ]);
    const volumes = {
      ext4: await makeVolume(flex, '512Mi'),
      xfs: await makeVolume(csi, '512Mi'),
      block: await makeVolume(csi, '512Mi', { volumeMode: 'Block' }),
    };
    const plain = await makeVolume(plainClass);
    const endCapture = await capture(server, `${folder}/packets`);
    const pod = await runPod(node, { ...volumes, plain });
    const [text, control] = [unique('secret'), unique('open')];
    await inPod(
      pod,
      `for file in /ext4/file /xfs/file /block; do echo ${text} > $file; sync $file; done; touch /ext4/${text} /xfs/${text}
      echo ${control} > /plain/file; sync -f /ext4 /xfs /plain`,
    );

    expect(await inPod(pod, 'blockdev --getsize64 /block')).toBe(String(GiB / 2));
    for (const { claim } of Object.values(volumes))
      await patch(claim, { spec: { resources: { requests: { storage: '1Gi' } } } });
    for (const { claim } of Object.values(volumes))
      await until(claim, 'to have grown', ({ status }) => status.capacity.storage === '1Gi');
    expect(await inPod(pod, 'blockdev --getsize64 /block; head -n1 /block')).toBe(`${GiB}\n${text}`);
    for (const path of ['/ext4', '/xfs'])
      expect(Number(await inPod(pod, `echo $(($(stat -f -c '%b * %S' ${path})))`))).toBeGreaterThan(
        0.9 * GiB,
      );
    const objects = [
      await eventsOf(pod),
      ...(await Promise.all(Object.values(volumes).map(({ claim }) => eventsOf(claim)))),
    ];
    await deletePods(pod);
    await noTracesOf(node, flex, volumes.ext4);
    await noTracesOf(node, csi, volumes.xfs, volumes.block);
    await endCapture();

    for (const place of [server.shareDir, `${folder}/packets`]) {
      expect(await holds(place, control), place).toBe(true);
      expect(await holds(place, text), place).toBe(false);
      expect(await holds(place, 'correct horse'), place).toBe(false);
    }
    const logs = await Promise.all([await agentOn(node), await theController()].map(({ log }) => log()));
    expect(JSON.stringify([logs, objects, volumes])).not.toContain('correct horse');
    for (const volume of [volumes.ext4, volumes.xfs])
      expect(await readByHand(node, server, volume)).toBe(text);
    expect(await sh(node, 'ls /dev/mapper')).not.toContain('by-hand');
    await Promise.all([...Object.values(volumes), plain].map(deleteVolume));
    expect([flex, csi].flatMap(({ dir }) => namesIn(dir))).toEqual([]);
  },
);

test.concurrent.for(plugins.map((volumePlugin, index) => [volumePlugin, nodeNames[index]]))(
  'through %s, a missing and a wrong passphrase are named in an event and change nothing, and the right one starts the pod',
  async ([volumePlugin, node]) => {
    const storageClass = await makeEncryptedClass({ volumePlugin });
    const { secret } = storageClass;
    const volume = await makeVolume(storageClass, '64Mi');
    const before = await digestOf(volume);
    await patch(secret, { data: { encryptionKey: null } });
    const pod = await makePod(node, { volume });
    await eventOf(pod, new RegExp(`Secret default/${secret.metadata.name} has no key "encryptionKey"`));
    await patch(secret, { stringData: { encryptionKey: 'wrong' } });
    await eventOf(
      pod,
      new RegExp(`key "encryptionKey" of Secret default/${secret.metadata.name} does not open`),
    );
    expect(await digestOf(volume)).toBe(before);
    await patch(secret, { stringData: { encryptionKey: PASSPHRASE } });
    await deletePods(await running(pod));
  },
);
