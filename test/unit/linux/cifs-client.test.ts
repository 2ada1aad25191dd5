import { constants, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { expect, test, vi } from 'vitest';
import { identifyCifsClient, wholeWriteBytes } from '../../../src/linux/cifs-client.ts';
import { parseDebugData, parseLogins } from '../../../src/linux/cifs-connections.ts';
import { writeAll } from '../../../src/linux/file.ts';
import { Share } from '../../../src/share/share.ts';
import { parseSource } from '../../../src/share/source.ts';
import { fc } from '../seeded.ts';

const OWN = ['cifs_uncached_writev_complete'];
const COLLECTOR = ['cifs_issue_write', 'netfs_write_collection_worker'];
const SERIAL = [...COLLECTOR, 'netfs_unbuffered_write_async'];
const usual = ['cache=loose', 'wsize=4194304'];

test.for([
  ['6.1.0-59-amd64', OWN, 65_536, false],
  ['6.8.0-50-generic', [...OWN, 'netfs_write_collection_worker'], 65_536, false],
  ['6.12.121+deb12-amd64', COLLECTOR, undefined, true],
  ['5.14.0-600.el9', COLLECTOR, undefined, true],
  ['6.12.0-200.el10', SERIAL, 65_536, false],
  ['7.3.4+deb13-amd64', SERIAL, 65_536, false],
  ['8.0.0', COLLECTOR, 65_536, true],
  ['6.12.1', [], 65_536, true],
])(
  'Linux %s with %j has the write limit %s, and needs the reset filter: %s',
  ([release, symbols, bytes, filter]) => {
    const client = identifyCifsClient(release, symbols);
    expect([wholeWriteBytes(client, usual, 4096), client.dropsFailedSend]).toEqual([bytes, filter]);
  },
);

test.for([
  [OWN, undefined, 4096],
  [SERIAL, ['cache=loose', 'wsize=18000'], 16_384],
  [SERIAL, undefined, 4096],
])('a client with %j on a share with %j writes %s bytes at most', ([symbols, options, bytes]) =>
  expect(wholeWriteBytes(identifyCifsClient('6.1', symbols), options, 4096)).toBe(bytes),
);

test("any connection's ids come back from DebugData in the order of the wire", () => {
  const ids = fc.record({
    guid: fc.uint8Array({ minLength: 16, maxLength: 16 }),
    id: fc.bigInt(0n, 2n ** 64n - 1n),
  });
  fc.assert(
    fc.property(fc.array(ids), (connections) => {
      const sections = connections.map(({ guid, id }, index) => {
        const hex = (...order) =>
          Buffer.from(order.map((at) => guid[at]))
            .toString('hex')
            .toUpperCase();
        const text = [hex(3, 2, 1, 0), hex(5, 4), hex(7, 6), hex(8, 9), hex(10, 11, 12, 13, 14, 15)].join(
          '-',
        );
        return `${index + 1}) ConnectionId: 0x1 Hostname: nas \nClientGUID: ${text}\n\tSecurity type: RawNTLMSSP  SessionId: 0x${id.toString(16)}\n`;
      });
      expect(parseDebugData(`Servers: \n${sections.join('')}`)).toEqual(
        connections.map(({ guid, id }) => ({
          clientGuid: Buffer.from(guid).toString('hex'),
          sessionId: Buffer.from(BigUint64Array.of(id).buffer).toString('hex'),
        })),
      );
    }),
  );
});

test("any connection's host, guest and count of connects come back from DebugData, and not a channel's", () => {
  const login = fc.record({
    host: fc.option(fc.domain(), { nil: undefined }),
    isGuest: fc.boolean(),
    connects: fc.nat(),
  });
  fc.assert(
    fc.property(fc.array(login), (logins) => {
      const idOf = (index) => `0x${(index + 9).toString(16)}`;
      const sections = logins.map(({ host, isGuest, connects }, index) =>
        [
          `${index + 1}) ConnectionId: ${idOf(index)} ${host ? `Hostname: ${host} ` : ''}`,
          `TCP status: 1 Instance: ${connects}`,
          `\t1) Address: 192.0.2.1 Uses: 1 Capability: 0x300047\tSession Status: 1 ${isGuest ? 'Guest' : ''}`,
          '\t\tChannel: 2 ConnectionId: 0xffff\n\t\tTCP status: 1 Instance: 7\n',
        ].join('\n'),
      );
      expect([...parseLogins(`Servers: \n${sections.join('')}`)]).toEqual(
        logins.map((each, index) => [idOf(index), each]),
      );
    }),
  );
});

test.for([0, 4097, 2 ** 63, -1])(
  'a write of 4096 bytes that is answered with %s has failed',
  async (bytesWritten) => {
    const handle = { write: async () => ({ bytesWritten }), sync: async () => undefined };
    await expect(writeAll(handle, Buffer.alloc(4096), 0)).rejects.toMatchObject({ code: 'EIO' });
  },
);

test('a new file is written through a second, write-through handle, not the one that made it', async ({
  onTestFinished,
}) => {
  const folder = mkdtempSync(`${tmpdir()}/loopnas-share-`);
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const share = new Share(parseSource('//nas/vols'), folder, { isLocal: true });
  const calls = vi.spyOn(share, 'run');
  const file = await share.open('volume.json', 'create');
  onTestFinished(async () => file[Symbol.asyncDispose]());

  const creating = await calls.mock.results[0].value;
  expect(creating.fd, 'it is closed').toBe(-1);
  const info = readFileSync(`/proc/self/fdinfo/${await file.use(async ({ fd }) => fd)}`, 'utf8');
  expect(parseInt(/^flags:\s+(\d+)/m.exec(info)[1], 8) & constants.O_SYNC).toBe(constants.O_SYNC);
});
