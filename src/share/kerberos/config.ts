// The krb5.conf of one mount. That file can load code, so none is ever taken whole, from a Secret or from the host.
import { readdir, readFile } from 'node:fs/promises';
import { isIP } from 'node:net';
import { Problem, unless } from '../../base/errors.ts';
import { resolveHostPath } from '../../linux/host-path.ts';
import { KDC, REALM, type KerberosLogin } from './login.ts';

/** What a host's krb5.conf says of its realms. */
export interface HostRealms {
  defaultRealm?: string;
  kdcs: Map<string, string[]>;
  /** By a host's name, or by a domain with or without a dot before it. */
  realms: Map<string, string>;
}

export interface MountConfig {
  realm: string;
  /** Those of `realm`. With none, DNS is asked. */
  kdcs: string[];
  text: string;
}

export async function readHostRealms(): Promise<HostRealms> {
  const read = (path: string): Promise<string | undefined> =>
    unless(['ENOENT', 'EISDIR'], readFile(resolveHostPath(path), 'utf8'));
  const more = (await unless(['ENOENT'], readdir(resolveHostPath('/etc/krb5.conf.d')))) ?? [];
  const included = more.filter((name) => /^[\w-]+(\.conf)?$/.test(name)).sort();
  const paths = [...included.map((name) => `/etc/krb5.conf.d/${name}`), '/etc/krb5.conf'];
  return parseHostRealms((await Promise.all(paths.map(read))).join('\n'));
}

export function parseHostRealms(text: string): HostRealms {
  const found: HostRealms = { kdcs: new Map(), realms: new Map() };
  let section: string | undefined;
  const groups: string[] = [];
  for (const line of text.split('\n').map((one) => one.trim())) {
    const [, name, value = ''] = /^([^\s=#;]+)\s*=\s*(.*)$/.exec(line) ?? [];
    if (line.startsWith('[')) [section, groups.length] = [line.slice(1, line.indexOf(']')), 0];
    else if (line.startsWith('}')) groups.pop();
    else if (!name) continue;
    else if (value === '{') groups.push(name);
    else if (section === 'realms' && name === 'kdc') {
      const [realm = ''] = groups;
      if (REALM.test(realm) && KDC.test(value))
        found.kdcs.set(realm, [...(found.kdcs.get(realm) ?? []), value]);
    } else if (!REALM.test(value)) continue;
    else if (section === 'libdefaults' && name === 'default_realm') found.defaultRealm ??= value;
    else if (section === 'domain_realm' && !found.realms.has(name)) found.realms.set(name, value);
  }
  return found;
}

/** `server` is in lower case. */
export function configFor(login: KerberosLogin, server: string, host: HostRealms): MountConfig {
  const labels = isIP(server) ? [] : server.split('.');
  const domains = labels.slice(1).map((_, index) => labels.slice(index + 1).join('.'));
  const serverRealm = [server, ...domains.flatMap((domain) => [`.${domain}`, domain])]
    .map((name) => host.realms.get(name))
    .find(Boolean);
  const realm = login.realm ?? host.defaultRealm ?? serverRealm ?? domains[0]?.toUpperCase();
  if (!realm)
    throw new Problem(
      'invalid',
      `nothing tells the Kerberos realm for ${server}: write the username as user@EXAMPLE.ORG`,
    );
  const kdcs = login.kdcs.length > 0 ? login.kdcs : (host.kdcs.get(realm) ?? []);
  const lines = [
    '[libdefaults]',
    `default_realm = ${realm}`,
    // DNS must not choose which server a ticket is for.
    'dns_canonicalize_hostname = false',
    'qualify_shortname = ""',
    'rdns = false',
    // cifs.upcall judges a ticket by this host's clock, so a wrong one must be told and not made up for.
    'kdc_timesync = 0',
    // TCP first, since a ticket of Active Directory rarely fits a datagram.
    'udp_preference_limit = 1',
    '[realms]',
    ...[...new Map([...host.kdcs, [realm, kdcs]])].flatMap(([name, hosts]) => [
      `${name} = {`,
      ...hosts.map((kdc) => `kdc = ${kdc}`),
      '}',
    ]),
    '[domain_realm]',
    `${server} = ${serverRealm ?? realm}`,
  ];
  return { realm, kdcs, text: `${lines.join('\n')}\n` };
}
