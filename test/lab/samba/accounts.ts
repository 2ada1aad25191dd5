import { readFile } from 'node:fs/promises';
import { lines, putFile, putFiles } from '../host/files.ts';
import { withLock } from '../host/lock.ts';
import { inLab } from '../network/namespace.ts';

export const defaultUser = { username: 'loopnas', password: 'lab-Pa55word' };

/** The user and group that own a share's files. samba/smb.conf knows both as `loopnas`. */
export const ownerId = 64000;

/** Samba wants a Unix account for each user. nss_wrapper lets it find them outside the host's /etc. */
export function accountsEnv(folder: string): Record<string, string> {
  return {
    LD_PRELOAD: 'libnss_wrapper.so',
    NSS_WRAPPER_PASSWD: `${folder}/passwd`,
    NSS_WRAPPER_GROUP: `${folder}/group`,
  };
}

export async function createAccounts(folder: string): Promise<void> {
  await putFiles(folder, {
    passwd: lines(
      passwdLine('root', 0, 0),
      passwdLine('nobody', 65534, 65534),
      passwdLine('loopnas', ownerId, ownerId),
    ),
    group: lines('root:x:0:', 'nogroup:x:65534:', `loopnas:x:${ownerId}:`),
  });
  await setUser(folder, defaultUser.username, defaultUser.password);
}

export async function setUser(folder: string, name: string, password: string): Promise<void> {
  if (!/^[^:\n]+$/.test(name)) throw new Error('Expected a user name with no colon or line break.');
  if (password.includes('\n')) throw new Error('smbpasswd cannot set a password with a line break.');
  await withLock('samba-accounts', async () => {
    const accounts = (await readFile(`${folder}/passwd`, 'utf8')).trimEnd().split('\n');
    if (!accounts.some((line) => line.startsWith(`${name}:`))) {
      await putFile(
        `${folder}/passwd`,
        lines(...accounts, passwdLine(name, ownerId + accounts.length, ownerId)),
      );
    }
    await inLab(['smbpasswd', '-c', `${folder}/smb.conf`, '-s', '-a', '--', name], {
      env: accountsEnv(folder),
      input: lines(password, password),
    });
  });
}

function passwdLine(name: string, uid: number, gid: number): string {
  return `${name}:x:${uid}:${gid}::/nonexistent:/bin/false`;
}
