// @module-tag long
import { expect, test } from 'vitest';
import { nodeNames } from '../lab/index.ts';
import { useKerberos } from '../support/kerberos.ts';
import { unmount } from '../support/nodes.ts';
import { damageIn } from '../support/storage.ts';
import { startStream } from '../support/stream.ts';
import { mountWithTickets, outlive } from '../support/ticket-drill.ts';

const server = useKerberos();

test.concurrent.for(nodeNames)(
  'on %s, writes at full speed outlive eight tickets with no error and no byte lost',
  async (node) => {
    const held = await mountWithTickets(server, node, 20);
    const stream = startStream(node, held, 'buffered');
    await outlive(held, 8);
    await stream.advance();
    expect(await stream.stop()).toBe('');
    await unmount(node, held.path);
    expect(await damageIn(held.volume)).toBe('');
  },
);
