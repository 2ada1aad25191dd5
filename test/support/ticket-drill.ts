// Volumes on both nodes, whose tickets keep expiring.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { nodeNames, waitFor } from '../lab/index.ts';
import { countLogins, kerberosClass, makeUser } from './kerberos.ts';
import { mount, otherThan, sh, tryMount, unmount } from './nodes.ts';
import { damageIn, makeVolume } from './storage.ts';
import { startWriter, stepsFound } from './writer.ts';

/** A volume with a user of its own, so that the KDC's log tells of this mount alone. */
export async function mountWithTickets(server, node, seconds, parameters = {}) {
  const user = await makeUser(server, 'keytab', seconds);
  const volume = await makeVolume(await kerberosClass(server, user, parameters), '256Mi');
  const settings = { secret: user.values };
  return { node, user, volume, settings, path: await mount(node, volume, settings) };
}

export async function writeWithTickets(server, node, seconds) {
  const held = await mountWithTickets(server, node, seconds);
  const writer = startWriter(node, held.path);
  await writer.advance();
  return { ...held, writer };
}

/** Waits until the node has logged in that many more times. `use` runs meanwhile, and may fail. */
export async function outlive({ node, user }, tickets, { use = undefined, timeoutMs = undefined } = {}) {
  const goal = (await countLogins(node, user, 'ISSUE')) + tickets;
  const hasLoggedIn = async () => {
    await use?.();
    return (await countLogins(node, user, 'ISSUE')) >= goal;
  };
  await waitFor(`${tickets} more tickets on ${node}`, hasLoggedIn, { timeoutMs });
}

/** The kernel may fail a call on a directory volume that a reconnect interrupts, so this waits for one that it does not. */
export function putInDirectory({ node, path }, text) {
  const put = () => sh(node, 'echo "$2" >"$1/file"; sync "$1/file"', path, text).then(() => true);
  return waitFor(`a write on ${node}`, put);
}

export async function expectAllWritten({ node, volume, settings, path, writer }) {
  await writer.advance();
  expect(await writer.stop()).toBe('');
  await unmount(node, path);
  expect(await damageIn(volume)).toBe('');
  const other = otherThan(node);
  const again = await mount(other, volume, settings);
  expect(await stepsFound(other, again, writer)).toEqual([writer.acknowledged]);
  await unmount(other, again);
}

export async function ticketDrill(server, seconds) {
  const held = await Promise.all(nodeNames.map((node) => writeWithTickets(server, node, seconds)));

  // Each expiry drops the holder's lock, and the other node keeps asking.
  let isAsking = true;
  const asking = held.map(async ({ node, volume, settings }) => {
    const answers = new Set();
    while (isAsking) {
      const { status, message = status } = await tryMount(otherThan(node), volume, settings);
      answers.add(status === 'Success' ? status : /in use by \w+/.exec(message)?.[0]);
    }
    return [...answers].filter(Boolean);
  });
  const timeoutMs = 300_000 + 3000 * seconds;
  await Promise.all(held.map((one) => outlive(one, 3, { timeoutMs }))).finally(() => (isAsking = false));
  expect(await Promise.all(asking)).toEqual(nodeNames.map((node) => [`in use by ${node}`]));

  // So that the writes are waiting for answers. User-Mode Linux has no reset filter for those being sent.
  await server.freeze();
  await sleep(2000);
  await server.stop();
  await server.start();
  await Promise.all(held.map(expectAllWritten));
}
