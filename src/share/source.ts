import { lookup } from 'node:dns/promises';
import { isIPv6 } from 'node:net';
import { Problem } from '../base/errors.ts';
import { hasControlCharacter, limitLength, quote } from '../base/text.ts';
import { faultInName, joinPath } from './path.ts';

/** A folder on an SMB share. */
export interface Source {
  /** In lower case; an IPv6 address has no brackets. */
  host: string;
  port?: number;
  share: string;
  /** Below the share, as `a/b`; empty for its root. */
  folder: string;
  /** From `//DOMAIN;user@host`. The Secret's values win over these. */
  username?: string;
  domain?: string;
}

const MAX_TEXT_BYTES = 1024;
// The kernel takes no longer value for a mount parameter.
const MAX_UNC_BYTES = 255;
const FORM = 'write it as //server/share or //server/share/folder';

type Refuse = (fault: string) => never;

export function parseSource(text: string, field = 'source'): Source {
  limitLength(field, text, MAX_TEXT_BYTES);
  const typed = text.trim();
  const scheme = /^([a-z][a-z0-9+]*):[/\\]{2}/i.exec(typed)?.[1]?.toLowerCase();
  const address = typed.slice(scheme ? scheme.length + 1 : 0).replaceAll('\\', '/');
  if (containsPassword(address, scheme !== undefined)) {
    throw new Problem('invalid', `${field} contains a password: remove it, and put it in the Secret`);
  }
  const refuse: Refuse = (fault) => {
    // What stands before an @ could be a password in a spelling that we do not know.
    throw new Problem('invalid', `${field} ${quote(typed.replace(/^.*@/s, '…@'))} ${fault}`);
  };

  if (scheme && scheme !== 'smb' && scheme !== 'cifs') refuse(`is ${scheme.toUpperCase()}, not SMB: ${FORM}`);
  if (/^(\/(?!\/)|\.{1,2}\/|~|[a-z]:\/)/i.test(address)) refuse(`looks like a local path: ${FORM}`);
  if (/^\/*[^/]+:\//.test(address) && !isIPv6(address.split('/').find(Boolean) ?? ''))
    refuse(`looks like an NFS export: ${FORM}`);

  const decode = (part: string): string => (scheme ? decodeUrlPart(part) : part);
  const [authority, share, ...folders] = address.split('/').filter(Boolean).map(decode);
  if (authority === undefined) return refuse(`names no server: ${FORM}`);
  if (share === undefined) return refuse(`names a server but no share: ${FORM}`);
  for (const name of [share, ...folders]) {
    const fault = /[/\\]/.test(name) ? 'has an encoded slash inside a name: remove it' : faultInName(name);
    if (fault) refuse(fault);
  }

  const at = authority.lastIndexOf('@');
  const source = {
    ...parseServer(authority.slice(at + 1), refuse),
    share,
    folder: folders.join('/'),
    ...(at < 0 ? {} : parseUser(authority.slice(0, at), refuse)),
  };
  limitLength(field, formatUnc(source), MAX_UNC_BYTES);
  return source;
}

/** The usual spelling, which `parseSource` reads back as the same source. */
export function formatSource(source: Source): string {
  const user = source.username ? `${source.domain ? `${source.domain};` : ''}${source.username}@` : '';
  const host = isIPv6(source.host) ? `[${source.host}]` : source.host;
  return `//${user}${host}${source.port ? `:${source.port}` : ''}/${joinPath(source.share, source.folder)}`;
}

/** The spelling that the kernel takes. */
export function formatUnc(source: Source): string {
  return `//${source.host}/${joinPath(source.share, source.folder)}`;
}

/** Equal for all spellings of one share. */
export function shareIdentity(source: Source): string {
  return `${source.host}:${source.port ?? 445}/${source.share.toLowerCase()}`;
}

/** Equal for all ways to split one path on a share into a source and a folder. */
export function pathIdentity(source: Source, path = ''): string {
  return joinPath(shareIdentity(source), source.folder, path);
}

function containsPassword(address: string, isUrl: boolean): boolean {
  if (/[?,;&\s](pass|passwd|password2?|pwd)=/i.test(address)) return true;
  const user = address.slice(0, Math.max(address.lastIndexOf('@'), 0)).replace(/^\/+/, '');
  const [authority = ''] = user.split('/');
  // An @ further on may be part of a folder's name, after a port or an IPv6 address.
  const server = authority.slice(authority.lastIndexOf('@') + 1);
  const isServer =
    user.includes('/') &&
    (isIPv6(server) || /^([^:]+|\[.*\])(:\d{1,5})?$/.test(server) || /^\[.*\]$/.test(server));
  const credentials = isServer ? authority.slice(0, -server.length) : authority;
  // smbclient writes user%password.
  return (isUrl ? /:|%3a|%(?![0-9a-f]{2})/i : /[:%]/).test(credentials);
}

function decodeUrlPart(part: string): string {
  try {
    return decodeURIComponent(part);
  } catch {
    return part; // a lone % stands for itself
  }
}

function parseServer(text: string, refuse: Refuse): Pick<Source, 'host' | 'port'> {
  const [, bracketed, plain, portText] = isIPv6(text)
    ? [text, text]
    : (/^(?:\[(.*)\]|([^:]*))(?::(.*))?$/.exec(text) ?? []);
  const isValid = bracketed
    ? isIPv6(bracketed) && !bracketed.includes('%')
    : /^[\p{L}\p{N}_][\p{L}\p{N}_.-]{0,252}$/u.test(plain ?? '');
  if (!isValid) refuse(`has no valid server name or address: ${FORM}`);
  const host = bracketed
    ? new URL(`smb://[${bracketed}]`).hostname.slice(1, -1)
    : (plain ?? '').toLowerCase();
  if (portText === undefined) return { host };
  const port = /^\d{1,5}$/.test(portText) ? Number(portText) : 0;
  if (port < 1 || port > 65535) refuse('has a port that is not a number from 1 to 65535');
  return port === 445 ? { host } : { host, port };
}

function parseUser(text: string, refuse: Refuse): Pick<Source, 'username' | 'domain'> {
  const [, domain, username] = /^(?:([^;/\\]+)[;\\])?([^;/\\]+)$/.exec(text) ?? [];
  if (!username || hasControlCharacter(text))
    refuse('has no valid user before the @: write //DOMAIN;user@server/share');
  return domain ? { username, domain } : { username };
}

/** A server may be named in one place and numbered in another. If DNS cannot tell, it counts as the same. */
export async function isSameShare(a: Source, b: Source): Promise<boolean> {
  if (shareIdentity({ ...a, host: b.host }) !== shareIdentity(b)) return false;
  if (a.host === b.host) return true;
  const addressesOf = ({ host }: Source): Promise<string[] | undefined> =>
    lookup(host, { all: true }).then(
      (found) => found.map(({ address }) => address),
      () => undefined,
    );
  const [ofA, ofB] = await Promise.all([addressesOf(a), addressesOf(b)]);
  return !ofA || !ofB || ofA.some((address) => ofB.includes(address));
}
