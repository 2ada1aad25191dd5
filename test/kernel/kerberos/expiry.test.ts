import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { cut, heal, kdc, nodeNames, waitFor } from '../../lab/index.ts';
import { countLogins, useKerberos } from '../../support/kerberos.ts';
import { mount, mountEventually, sh, unmount, unmountEventually } from '../../support/nodes.ts';
import { damageIn } from '../../support/storage.ts';
import {
  mountWithTickets,
  outlive,
  putInDirectory,
  ticketDrill,
  writeWithTickets,
} from '../../support/ticket-drill.ts';
import { agentOn, agentReady } from '../../support/workloads.ts';
import { stepsFound } from '../../support/writer.ts';

const SECONDS = 12;
const server = useKerberos();

test('writers outlive three tickets and a restart of the server, and no other node gets in between', () =>
  ticketDrill(server, SECONDS));

test('the same, with tickets of three minutes', { tags: ['long'], timeout: 1_200_000 }, () =>
  ticketDrill(server, 180),
);

test('with the agents dead, mounts wait for an absent KDC, and log in with a changed key', async () => {
  const all = await Promise.all(
    nodeNames.map((node) => mountWithTickets(server, node, SECONDS, { volumeType: 'directory' })),
  );
  const onNodes = (script) => Promise.all(nodeNames.map((node) => sh(node, script)));
  for (const { node, user, volume, path } of all) {
    const secret = { ...user.values, keytab: await kdc.newKeytab(user.name) };
    // As the kubelet repeats a CSI call, with the Secret as it is then.
    await mount(node, volume, { secret, path });
  }
  await onNodes('systemctl stop loopnas@agent');
  await kdc.stop();
  const outliving = all.map((held) => outlive(held, 2, { use: () => putInDirectory(held, 'meanwhile') }));
  await waitFor('both kernels to ask in vain', () => onNodes('pgrep -f "^sleep 2$"'));
  await kdc.start();
  await Promise.all(outliving);
  for (const held of all) {
    await putInDirectory(held, 'last');
    expect(readFileSync(`${held.volume.dir}/file`, 'utf8')).toBe('last\n');
    expect(await countLogins(held.node, held.user, 'PREAUTH_FAILED')).toBe(1);
  }

  await onNodes('systemctl start loopnas@agent');
  await Promise.all(nodeNames.map(agentReady));
  await Promise.all(all.map(({ node, path }) => unmount(node, path)));
});

test('a holder whose session has expired while it was cut off stays out after a takeover', async () => {
  const { node, user, volume, settings, path, writer } = await writeWithTickets(server, 'node1', SECONDS);
  await cut(node);
  const logins = await countLogins(node, user, 'ISSUE');
  const taken = await mountEventually('node2', volume, settings).finally(() => heal(node));

  expect(await writer.ended).toMatch(/Input\/output error|Read-only/);
  expect(await countLogins(node, user, 'ISSUE'), 'it had a new ticket').toBeGreaterThan(logins);
  expect((await stepsFound('node2', taken, writer))[0]).toBeGreaterThanOrEqual(writer.acknowledged);
  await Promise.all([unmountEventually(node, path), unmount('node2', taken)]);
  expect(await damageIn(volume)).toBe('');
});

test.concurrent.for(nodeNames)(
  'on %s a volume that never gets its new key stops, without locking the account, and mounts afresh with all its data',
  { tags: ['long'] },
  async (node) => {
    const { user, volume, path, writer } = await writeWithTickets(server, node, SECONDS);
    const secret = { ...user.values, keytab: await kdc.newKeytab(user.name) };
    const agent = await agentOn(node);
    await waitFor('the agent to say so', async () => (await agent.log()).includes('now refuses the login'));
    expect(await writer.ended).not.toBe('');
    await unmountEventually(node, path);
    const again = await mountEventually(node, volume, { secret });
    expect((await stepsFound(node, again, writer))[0]).toBeGreaterThanOrEqual(writer.acknowledged);
    expect(await countLogins(node, user, 'PREAUTH_FAILED')).toBeLessThanOrEqual(2);
    await unmount(node, again);
  },
);
