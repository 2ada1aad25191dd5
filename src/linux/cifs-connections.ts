import { existsSync, readFileSync } from 'node:fs';
import { open, readFile } from 'node:fs/promises';
import { unless } from '../base/errors.ts';
import { call } from './libc.ts';

/** One of the kernel's connections to a server. Both ids are in hex, with their bytes as on the wire. */
export interface CifsConnection {
  /** Stays the same through reconnects. */
  clientGuid: string;
  sessionId: string;
}

interface Login {
  host: string | undefined;
  isGuest: boolean;
  /** 0 if the kernel does not say. */
  connects: number;
  /** In hex, as on the wire. */
  sessionId: string | undefined;
}

const DEBUG_DATA = '/proc/fs/cifs/DebugData';
const CIFS_IOC_GET_TCON_INFO = 0x800ccf0c;

export async function listCifsConnections(): Promise<CifsConnection[]> {
  return parseDebugData(await readFile(DEBUG_DATA, 'utf8'));
}

/** For each connection to a host, by the kernel's number for it: whether the server took its login for a guest's. */
export async function listLogins(host: string): Promise<Map<string, { isGuest: boolean }>> {
  return new Map([...(await readLogins())].filter(([, login]) => login.host === host));
}

/** For each connection, by that number: how often it has connected. */
export async function countConnects(): Promise<Map<string, number>> {
  return new Map(
    [...(await readLogins())].flatMap(([id, { connects }]) => (connects ? [[id, connects]] : [])),
  );
}

/** Whether any of the host's SMB mounts has lost its session, and has not got a new one yet. */
export function isLoginPending(): boolean {
  return existsSync(DEBUG_DATA) && /Session Status: [34]\b/.test(readFileSync(DEBUG_DATA, 'utf8'));
}

/** The `cruid` of each session, whether or not its mount has a place in any tree. */
export async function listCredentialUids(): Promise<Set<number>> {
  return new Set((await readDebugData()).match(/(?<=Cred User: )\d+/g)?.map(Number));
}

export async function readLogins(): Promise<Map<string, Login>> {
  return parseLogins(await readDebugData());
}

/** Empty until the cifs module is loaded. */
async function readDebugData(): Promise<string> {
  return (await unless(['ENOENT'], readFile(DEBUG_DATA, 'utf8'))) ?? '';
}

export function parseLogins(text: string): Map<string, Login> {
  return new Map(
    text.split(/^\d+\) ConnectionId: /m).flatMap((section) => {
      const [, id, host] = /^(0x[\da-f]+)(?: Hostname: (\S+))?/.exec(section) ?? [];
      const isGuest = /Session Status: \d+ Guest/.test(section);
      const connects = Number(/TCP status: \d+ Instance: (\d+)/.exec(section)?.[1] ?? 0);
      return id ? [[id, { host, isGuest, connects, sessionId: sessionIn(section) }]] : [];
    }),
  );
}

/** The connection of a mounted share. Undefined if it has reconnected just now. Needs Linux 6.7. */
export async function connectionOf(mountPath: string): Promise<CifsConnection | undefined> {
  await using root = await open(mountPath, 'r');
  const info = Buffer.alloc(12);
  await call('ioctl', root.fd, CIFS_IOC_GET_TCON_INFO, info);
  const sessionId = info.toString('hex', 4);
  // Two servers can hand out the same session id.
  const [only, other] = (await listCifsConnections()).filter((entry) => entry.sessionId === sessionId);
  return other ? undefined : only;
}

export function parseDebugData(text: string): CifsConnection[] {
  return text.split(/^\d+\) ConnectionId:/m).flatMap((section) => {
    const guid = /^ClientGUID: ([\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12})/im.exec(section)?.[1];
    const sessionId = sessionIn(section);
    if (!guid || !sessionId) return [];
    // The first three groups of a GUID are little-endian numbers.
    const groups = guid.toLowerCase().split('-');
    const clientGuid = groups.map((group, index) => (index < 3 ? reversed(group) : group)).join('');
    return [{ clientGuid, sessionId }];
  });
}

function sessionIn(section: string): string | undefined {
  const session = / SessionId: 0x([\da-f]{1,16})/.exec(section)?.[1];
  return session && reversed(session.padStart(16, '0'));
}

function reversed(hex: string): string {
  return Buffer.from(hex, 'hex').reverse().toString('hex');
}
