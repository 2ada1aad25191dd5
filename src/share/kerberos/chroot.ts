// Each Kerberos mount has a chroot on the host, with its own key and tickets and no others. It is named after a uid
// that only this mount has as its `cruid`, which the kernel repeats in each request for a ticket.
import { createHmac, randomBytes, randomInt } from 'node:crypto';
import { existsSync, rmSync } from 'node:fs';
import { chown, link, mkdir, open, readdir, readFile, rename, rm, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { unless } from '../../base/errors.ts';
import { KeyedQueue } from '../../base/keyed-queue.ts';
import { withUndo } from '../../base/undo.ts';
import { listCredentialUids } from '../../linux/cifs-connections.ts';
import { tryLock } from '../../linux/file.ts';
import { putFile } from '../../linux/host-path.ts';
import { attempt, LOCAL_LIMIT_MS, run } from '../../linux/run.ts';
import { configFor, readHostRealms } from './config.ts';
import { explainNoTicket } from './failures.ts';
import { kerberosPath, lockFolder, prepareHost } from './host.ts';
import type { KerberosCredentials } from './login.ts';
import { formatPrincipal } from './principals.ts';
import { ensurePrograms } from './programs.ts';

export type Chroot = AsyncDisposable & { uid: number };

/** A range that systemd's list of uids leaves unused. */
const UIDS = [0x70000000, 0x7ffe0000] as const;
const LOGIN_LIMIT_MS = 90_000;

/** The uids of this process's chroots, and whether their mounts outlast it. */
const own = { uids: new Set<number>(), outlastProcess: false };

const offers = new KeyedQueue();

process.on('exit', () => {
  if (!own.outlastProcess) for (const uid of own.uids) rmSync(rootOf(uid), { recursive: true, force: true });
});

/** For the agent, which then also clears up after other processes. */
export function keepChrootsOnHost(): void {
  own.outlastProcess = true;
}

/** Gets a ticket for the server, and gives the `cruid` with which a mount finds it. Dispose of it once that is made. */
export async function makeChroot(credentials: KerberosCredentials, serverName: string): Promise<Chroot> {
  const server = serverName.toLowerCase();
  const config = configFor(credentials.kerberos, server, await readHostRealms());
  const principal = formatPrincipal({ name: credentials.username, realm: config.realm });
  await prepareHost();
  await removeUnusedChroots();
  return withUndo(async (onFailure) => {
    // Until the kernel has a session with the uid, only this lock shows that the chroot is wanted.
    const lock = await lockFolder(kerberosPath(), 'shared');
    onFailure(() => lock.close());
    const uid = await claimUid();
    const root = rootOf(uid);
    onFailure(() => rm(root, { recursive: true, force: true }));
    await run('cp', ['--archive', '--link', `${await ensurePrograms()}/.`, root], {
      limitMs: LOCAL_LIMIT_MS,
    });
    for (const name of ['keys', 'refusals', 'tickets']) await mkdir(join(root, name));
    await chown(join(root, 'tickets'), uid, uid);
    await putFile(join(root, 'login'), `${uid}\n${principal}\n${server}\n`);
    await putFile(join(root, 'etc/passwd'), `loopnas:x:${uid}:${uid}::/:/bin/sh\n`);
    await furnish(uid, principal, credentials, config.text);
    // The uid must read all this, whatever our umask. Only root can pass the folder above.
    await run('chmod', ['--recursive', 'a+rX', root], { limitMs: LOCAL_LIMIT_MS });

    const enter = ['--library-path', `${root}/lib`, `${root}/bin/chroot`, root, '/bin/sh', '/upcall.sh'];
    const { exitCode, stderr } = await attempt(`${root}/bin/loader`, enter, { limitMs: LOGIN_LIMIT_MS });
    if (exitCode !== 0)
      throw explainNoTicket(stderr, { ...config, principal, server, kind: credentials.kerberos.kind });
    return { uid, [Symbol.asyncDispose]: () => lock.close() };
  });
}

/** Gives a mount a newer key or newer tickets. False if they are another principal's. */
export async function offerKey(uid: number, credentials: KerberosCredentials): Promise<boolean> {
  const [, principal, server = ''] = (await readFile(join(rootOf(uid), 'login'), 'utf8')).split('\n');
  const { realm, text } = configFor(credentials.kerberos, server, await readHostRealms());
  if (principal !== formatPrincipal({ name: credentials.username, realm })) return false;
  await using _lock = await lockFolder(kerberosPath(), 'shared');
  await offers.run(String(uid), () => furnish(uid, principal, credentials, text));
  return true;
}

/** Removes the keys and tickets of mounts that have ended. It leaves all to a later call while one is being made. */
export async function removeUnusedChroots(): Promise<void> {
  if (!existsSync(kerberosPath('mounts'))) return;
  await using lock = await open(kerberosPath(), 'r');
  if (!(await tryLock(lock.fd, 'exclusive'))) return;
  const inUse = await listCredentialUids();
  const uids = (await readdir(kerberosPath('mounts'))).map(Number);
  for (const uid of uids.filter((one) => !inUse.has(one) && (own.outlastProcess || own.uids.has(one))))
    await rm(rootOf(uid), { recursive: true, force: true });
  for (const uid of own.uids) if (!inUse.has(uid)) own.uids.delete(uid);
  if (!own.outlastProcess) return;

  // The chroots have hard links to what they use.
  for (const [folder, file] of Object.entries({ programs: 'upcall.sh', refusals: '' }))
    for (const name of (await unless(['ENOENT'], readdir(kerberosPath(folder)))) ?? []) {
      const links = (await unless(['ENOENT'], stat(kerberosPath(folder, name, file))))?.nlink ?? 0;
      if (links < 2) await rm(kerberosPath(folder, name), { recursive: true });
    }
}

/** In hex, as the kernel writes it. */
function rootOf(uid: number): string {
  return kerberosPath('mounts', `0x${uid.toString(16)}`);
}

async function claimUid(): Promise<number> {
  const uid = randomInt(...UIDS);
  // It gives no path if the folder was there.
  if (!(await mkdir(rootOf(uid), { recursive: true }))) return claimUid();
  own.uids.add(uid);
  return uid;
}

async function furnish(
  uid: number,
  principal: string,
  { kerberos, password }: KerberosCredentials,
  config: string,
): Promise<void> {
  const root = rootOf(uid);
  await putFile(join(root, 'etc/krb5.conf'), config);
  for (const path of ['/etc/hosts', '/etc/resolv.conf'])
    await putFile(join(root, path), (await unless(['ENOENT'], readFile(path, 'utf8'))) ?? '');

  const { kind } = kerberos;
  const bytes =
    kind === 'password' ? Buffer.from(`${password.reveal()}\n`) : Buffer.from(password.reveal(), 'base64');
  const put = async (path: string): Promise<void> => {
    const draft = join(root, 'draft');
    await writeFile(draft, bytes, { mode: 0o600 });
    await chown(draft, uid, uid);
    await rename(draft, join(root, path));
  };
  if (kind === 'cache') return put('tickets/cache');

  const id = createHmac('sha256', await readSalt())
    .update(`${principal} ${kerberos.kdcs.join()}`)
    .update(bytes)
    .digest('hex');
  const keys = (await readdir(join(root, 'keys'))).sort();
  if (keys.some((name) => name.endsWith(id))) return;
  await mkdir(kerberosPath('refusals'), { recursive: true });
  await writeFile(kerberosPath('refusals', id), '', { flag: 'a' });
  await unless(['EEXIST'], link(kerberosPath('refusals', id), join(root, 'refusals', id)));
  const rank = String(parseInt(keys.at(-1) ?? '0', 10) + 1).padStart(9, '0');
  await put(`keys/${rank}.${kind}.${id}`);
}

/** A key's id is seen in arguments, so it must tell nothing of a password. */
async function readSalt(): Promise<Buffer> {
  const path = kerberosPath('salt');
  if (!existsSync(path)) {
    const draft = `${path}-${randomInt(2 ** 32)}`;
    await writeFile(draft, randomBytes(32));
    await unless(['EEXIST'], link(draft, path));
    await rm(draft);
  }
  return readFile(path);
}
