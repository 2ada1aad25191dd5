// MIT's KDC, with one realm for the whole lab.
import { existsSync } from 'node:fs';
import { readFile, rm } from 'node:fs/promises';
import { killDaemon, logPath, startDaemon } from '../host/daemon.ts';
import { lines, putFiles } from '../host/files.ts';
import { withLock } from '../host/lock.ts';
import { installHostPackages } from '../host/packages.ts';
import { labName, runPath } from '../host/paths.ts';
import { kdcName, labAddress, realmDomain } from '../network/addresses.ts';
import { inLab } from '../network/namespace.ts';

export const realm = realmDomain.toUpperCase();

const folder = runPath('kerberos');
const env = { KRB5_CONFIG: `${folder}/krb5.conf`, KRB5_KDC_PROFILE: `${folder}/kdc.conf` };

export const kdc = {
  name: kdcName,
  logFile: logPath('kdc'),

  async start(): Promise<void> {
    await installHostPackages(['krb5-admin-server', 'krb5-kdc', 'krb5-user']);
    await withLock(`kdc-${labName}`, async () => {
      await putFiles(folder, { 'krb5.conf': clientConfig(), 'kdc.conf': kdcConfig() });
      if (!existsSync(`${folder}/stash`))
        await inLab(['kdb5_util', 'create', '-s', '-r', realm, '-P', 'lab-master'], { env });
      await startDaemon({
        name: 'kdc',
        argv: ['krb5kdc', '-n'],
        env,
        probe: () => inLab(['socat', '-u', '/dev/null', `TCP:${labAddress}:88`]),
      });
    });
  },

  stop: (): Promise<void> => killDaemon('kdc'),

  /** Runs one command of kadmin, such as `addprinc`. */
  async admin(...words: string[]): Promise<string> {
    return (await inLab(['kadmin.local', ...words], { env })).stdout;
  },

  /** Gives the principal a new key, which outdates all earlier keytabs and its password. */
  newKeytab: (name: string): Promise<Buffer> =>
    madeAt(`${folder}/${name.replace('/', '-')}.keytab`, (path) => kdc.admin('ktadd', '-k', path, name)),

  /** A credential cache, made as the manual of csi-driver-smb says. */
  newCache: (name: string, password: string, server: string): Promise<Buffer> =>
    madeAt(`${folder}/${name}.cache`, async (path) => {
      await inLab(['kinit', '-c', path, name], { env, input: lines(password) });
      await inLab(['kvno', '-c', path, `cifs/${server}`], { env });
    }),
};

async function madeAt(path: string, make: (path: string) => Promise<unknown>): Promise<Buffer> {
  await rm(path, { force: true });
  await make(path);
  return readFile(path);
}

function clientConfig(): string {
  return lines(
    '[libdefaults]',
    `default_realm = ${realm}`,
    '[realms]',
    `${realm} = {`,
    `kdc = ${labAddress}`,
    '}',
  );
}

function kdcConfig(): string {
  return lines(
    '[realms]',
    `${realm} = {`,
    `database_name = ${folder}/principals`,
    `key_stash_file = ${folder}/stash`,
    `kdc_listen = ${labAddress}:88`,
    `kdc_tcp_listen = ${labAddress}:88`,
    'default_principal_flags = +preauth',
    // A Samba that has joined no Windows domain refuses a ticket that has Windows's account data.
    'disable_pac = true',
    '}',
    '[logging]',
    'kdc = STDERR',
  );
}
