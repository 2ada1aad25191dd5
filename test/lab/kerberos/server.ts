import { writeFile } from 'node:fs/promises';
import { realmDomain } from '../network/addresses.ts';
import { setAddress } from '../network/dns.ts';
import { shareName } from '../samba/config.ts';
import { startServer } from '../samba/extra-servers.ts';
import { serverFolder, type SambaServer } from '../samba/server.ts';
import { kdc, realm } from './kdc.ts';

export interface KerberosServer extends SambaServer {
  /** Its name in DNS and on the KDC, which `source` has too. */
  host: string;
}

/** Starts a Samba server that takes the tickets of the lab's KDC, and no NTLM. */
export async function startKerberosServer(name: string): Promise<KerberosServer> {
  const host = `${name}.${realmDomain}`;
  const keytab = `${serverFolder(name)}/keytab`;
  const global = {
    realm,
    'kerberos method': 'dedicated keytab',
    'dedicated keytab file': keytab,
    'ntlm auth': 'disabled',
  };
  const [server] = await Promise.all([startServer({ name, global }), kdc.start()]);
  await kdc.admin('addprinc', '-randkey', `cifs/${host}`);
  await writeFile(keytab, await kdc.newKeytab(`cifs/${host}`));
  await setAddress(host, server.address);
  return { ...server, host, source: `//${host}/${shareName}` };
}
