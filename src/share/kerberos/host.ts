// What Kerberos needs on the host. The kernel asks for a ticket by running the host's request-key, at a mount and at
// each reconnect. docs/kerberos.md says how that leads to the right login.
import { constants, existsSync } from 'node:fs';
import { mkdir, open, statfs, stat, type FileHandle } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode, Problem } from '../../base/errors.ts';
import { tryLock } from '../../linux/file.ts';
import { host, putFile, resolveHostPath } from '../../linux/host-path.ts';
import { LOCAL_LIMIT_MS, run } from '../../linux/run.ts';
import script from './request-key.sh';

const RULES = '/etc/request-key.d';
// Of two rules that match, request-key takes the one that leaves less to its wildcard.
const RULE = `# Written by loopnas. See loopnas.sh.
create cifs.spnego ver=* * /bin/sh ${RULES}/loopnas.sh %k %d
`;
const TMPFS_MAGIC = 0x01021994;

/** A path in the folder that has the programs and the logins. */
export function kerberosPath(...names: string[]): string {
  return join(resolveHostPath('/run'), 'loopnas-kerberos', ...names);
}

export function hasRequestKey(): boolean {
  return existsSync(resolveHostPath('/sbin/request-key'));
}

function requireRequestKey(): void {
  if (hasRequestKey()) return;
  const inContainer =
    host.root === '/' ? '. In a container, also set LOOPNAS_HOST_ROOT to where the host is' : '';
  throw new Problem(
    'unsupported',
    `this host has no /sbin/request-key, through which the kernel asks for Kerberos tickets: install the package keyutils on it${inContainer}`,
  );
}

/** Nothing of this is done before the first Kerberos mount. */
export async function prepareHost(): Promise<void> {
  requireRequestKey();
  const rules = resolveHostPath(RULES);
  try {
    await mkdir(rules, { recursive: true });
    await using _turn = await lockFolder(rules, 'exclusive');
    // The script lasts through a reboot as the rule does, or the host's own Kerberos mounts would then fail.
    await putFile(join(rules, 'loopnas.sh'), script);
    await putFile(join(rules, 'loopnas.conf'), RULE);
    await mountFolder();
  } catch (error) {
    if (!hasCode(error, 'EROFS', 'EACCES')) throw error;
    throw new Problem(
      'unsupported',
      `Kerberos needs a rule in the host's ${RULES}, which cannot be written: make that folder writable for root`,
    );
  }
}

/** Waits for the lock, which ends with the handle. */
export async function lockFolder(path: string, kind: 'shared' | 'exclusive'): Promise<FileHandle> {
  const handle = await open(path, constants.O_DIRECTORY);
  while (!(await tryLock(handle.fd, kind))) await sleep(50);
  return handle;
}

/** A tmpfs of its own, since many hosts let nothing in /run be run. */
async function mountFolder(): Promise<void> {
  const folder = kerberosPath();
  await mkdir(folder, { recursive: true, mode: 0o700 });
  const [own, parent] = await Promise.all([stat(folder), stat(dirname(folder))]);
  if (own.dev !== parent.dev && (await statfs(folder)).type === TMPFS_MAGIC) return;
  const amongHostMounts = [`--mount=${join(host.root, 'proc/1/ns/mnt')}`, '--root=/', '--wd=/'];
  const mount = ['mount', '--no-canonicalize', '--no-mtab', '-t', 'tmpfs', '-o', 'mode=700,nosuid,nodev'];
  await run('nsenter', [...amongHostMounts, ...mount, 'loopnas', folder], { limitMs: LOCAL_LIMIT_MS });
}
