// @module-tag long
// The limit on failed logins needs the nftables of a stock kernel.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { nodeAddresses, nodeNames, waitFor } from '../lab/index.ts';
import { eventOf, get, patch } from '../support/api.ts';
import { acknowledgedTo, foundBy, startWriters, timed, uidsOf } from '../support/controllers.ts';
import { sh, tryMount } from '../support/nodes.ts';
import { deletePods, inPod, plugins, runPod } from '../support/pods.ts';
import { login, makeClass, makeSecret, makeVolume, ownServer, usingSecret } from '../support/storage.ts';
import { kernelOf } from '../support/versions.ts';
import { agentOn } from '../support/workloads.ts';

async function setUp(context) {
  const server = await ownServer(context, { global: { 'log level': '0 auth_audit:2' } });
  const secret = await makeSecret(login);
  return {
    server,
    volumeOf: async (parameters) =>
      makeVolume(await makeClass({ ...parameters, ...usingSecret(secret) }, { server }), '64Mi'),
    changeSecret: () => patch(secret, { stringData: { password: 'changed' } }),
    async changeServer() {
      await server.setUser(login.username, 'changed');
      await server.stop();
      await server.start();
    },
    expectFewFailedLogins() {
      const refusals = readFileSync(server.logFile, 'utf8').match(/^ *Auth: .*WRONG_PASSWORD.*/gm) ?? [];
      const counts = nodeNames.map(
        (node) => refusals.filter((line) => line.includes(`ipv4:${nodeAddresses(node).address}:`)).length,
      );
      console.log(`the nodes failed ${counts.join(' and ')} logins`);
      expect(Math.min(...counts)).toBeGreaterThan(0);
      expect(Math.max(...counts)).toBeLessThanOrEqual(5);
    },
  };
}

async function startApp(node, volume) {
  const app = await startWriters('StatefulSet', node, volume);
  return { volume, app, old: await app.writing() };
}

test('when the server has the new password first, images stop trying the old, and their pods are replaced once the Secret has it', async (context) => {
  const { server, volumeOf, changeSecret, changeServer, expectFewFailedLogins } = await setUp(context);
  const apps = await Promise.all(
    nodeNames.flatMap((node) =>
      plugins.map(async (volumePlugin) => startApp(node, await volumeOf({ volumePlugin }))),
    ),
  );
  await changeServer();
  const acknowledged = await Promise.all(
    apps.map(async ({ volume, app, old }) => {
      await eventOf(volume.claim, /^VolumeStopped: .* now refuses the login/);
      await eventOf(volume.claim, /^PodReplacementWaiting: .* refused the login/);
      expect(uidsOf(await app.pods())).toEqual(uidsOf(old));
      return acknowledgedTo(old[0]);
    }),
  );
  // The controller's own mounts go as well, once they are idle.
  for (const node of nodeNames) {
    await waitFor(
      `${node} to leave the server alone`,
      async () => !(await sh(node, 'ss -Htn state established dst "$1"', server.address)),
    );
  }
  expectFewFailedLogins();

  await changeSecret();
  await Promise.all(
    apps.map(async ({ app, old }, index) => {
      const [fresh] = await timed('with the new password, a new pod wrote', app.writing(old));
      expect(await foundBy(fresh)).toEqual(expect.arrayContaining(acknowledged[index]));
      await app.remove();
    }),
  );
});

test('when the Secret has it first, CSI volumes go on in place where the kernel allows it, and other pods are replaced', async (context) => {
  const { server, volumeOf, changeSecret, changeServer, expectFewFailedLogins } = await setUp(context);
  const [inPlace, replaced] = await Promise.all([
    Promise.all(
      nodeNames
        .filter((node) => kernelOf(node) !== '6.1')
        .map(async (node) => {
          const [image, directory] = await Promise.all(
            ['image', 'directory'].map((volumeType) => volumeOf({ volumePlugin: 'csi', volumeType })),
          );
          const script = 'echo before | tee /image/file > /directory/file; sync';
          return { node, image, pod: await runPod(node, { image, directory }, { script }) };
        }),
    ),
    Promise.all(
      [
        ['node1', { volumePlugin: kernelOf('node1') === '6.1' ? 'csi' : 'flex' }],
        ['node2', {}],
        ['node2', { volumeType: 'directory' }],
      ].map(async ([node, parameters]) => startApp(node, await volumeOf(parameters))),
    ),
  ]);

  await changeSecret();
  for (const { node, pod } of inPlace) {
    // Any change of a pod has the kubelet look at its volumes now, and not in a minute.
    await patch(pod, { metadata: { annotations: { touched: 'yes' } } });
    const offers = async () =>
      (await (await agentOn(node)).log())
        .split('\n')
        .filter((line) => line.includes(server.source) && line.includes('has a newer password'));
    await waitFor(`the agent on ${node} to have the password`, async () => (await offers()).length === 2);
  }
  await changeServer();

  await Promise.all([
    ...inPlace.map(async ({ node, image, pod }) => {
      const append = 'for f in /directory/file /image/file; do echo after >> $f; sync $f; done';
      await waitFor(`the directory on ${node} to work`, () => inPod(pod, 'ls /directory'));
      await inPod(pod, append);
      expect(await inPod(pod, 'cat /image/file /directory/file')).toBe('before\nafter\nbefore\nafter');
      expect((await get(pod)).status.containerStatuses[0].restartCount).toBe(0);
      // The mount that was made with the old password is no way around the new one.
      expect((await tryMount(node, image)).message).toContain('refused the login');
      await deletePods(pod);
    }),
    ...replaced.map(async ({ volume, app, old }) => {
      const acknowledged = await acknowledgedTo(old[0]);
      const [fresh] = await timed('a new pod wrote', app.writing(old));
      expect(await foundBy(fresh)).toEqual(expect.arrayContaining(acknowledged));
      await eventOf(volume.claim, /^VolumeStopped: .* now refuses the login/);
      await app.remove();
    }),
  ]);
  expectFewFailedLogins();
});
