import { Problem } from '../base/errors.ts';
import { hasControlCharacter, limitLength, quote } from '../base/text.ts';

const MAX_PATH_BYTES = 1024;
const MAX_NAME_BYTES = 200;
export const MAX_DEPTH = 16;

/** Names below a source that start with this are loopnas's own. */
export const RESERVED_PREFIX = '.loopnas';

/** Reads a relative folder path into the form `a/b`. It can name nothing outside its parent. */
export function parseFolder(field: string, text: string): string {
  limitLength(field, text, MAX_PATH_BYTES);
  const path = text.trim();
  const refuse = (fault: string): never => {
    throw new Problem('invalid', `${field} ${quote(path)} ${fault}`);
  };
  if (/^([/\\]|[a-z]:)/i.test(path))
    refuse('is an absolute path: write it relative to the source, like apps/db');
  const names = path.split(/[/\\]/).filter((name) => name !== '' && name !== '.');
  if (names.length > MAX_DEPTH) refuse(`is ${names.length} folders deep: the limit is ${MAX_DEPTH}`);
  for (const name of names) {
    const fault = faultInName(name);
    if (fault) refuse(fault);
  }
  return names.join('/');
}

/** A `subDir` is always below its source, so a slash before it changes nothing. */
export function parseSubDir(text: string): string {
  return parseFolder('subDir', text.replace(/^\s*[/\\](?![/\\])/, ''));
}

/** Why `name` cannot be a file's name on a share, as the end of a sentence. */
export function faultInName(name: string): string | undefined {
  if (name === '..') return 'contains "..": name the folder directly';
  if (hasControlCharacter(name)) return 'contains a control character: remove it';
  const forbidden = /["*:<>?|]/.exec(name);
  if (forbidden) return `contains ${quote(forbidden[0])}, which SMB forbids in names: remove it`;
  // The CIFS client turns this private range into the forbidden characters, and back.
  if (/[\uf001-\uf029]|\p{Surrogate}/u.test(name))
    return 'contains a character that SMB cannot store: remove it';
  if (/[. ]$/.test(name)) return 'has a name that ends in a dot or a space, which SMB forbids: remove it';
  if (/^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i.test(name))
    return `uses ${quote(name)}, a device name in SMB: choose another`;
  if (name.toLowerCase().startsWith(RESERVED_PREFIX))
    return `uses a name that starts with ${RESERVED_PREFIX}, which is reserved: choose another`;
  if (Buffer.byteLength(name) > MAX_NAME_BYTES)
    return `has a name of over ${MAX_NAME_BYTES} bytes: shorten it`;
  return undefined;
}

/** Joins relative paths, any of which may be empty. */
export function joinPath(...paths: string[]): string {
  return paths.filter(Boolean).join('/');
}

/** `a/b/c` gives `a`, `a/b` and `a/b/c`. */
export function lineage(path: string): string[] {
  const names = path.split('/').filter(Boolean);
  return names.map((_, index) => names.slice(0, index + 1).join('/'));
}

export function splitPath(path: string): { parent: string; name: string } {
  const slash = path.lastIndexOf('/');
  return { parent: path.slice(0, Math.max(slash, 0)), name: path.slice(slash + 1) };
}

/** Whether a folder is the other or lies inside it. Servers ignore letter case. */
export function isWithin(inner: string, outer: string): boolean {
  return outer === '' || `${inner}/`.toLowerCase().startsWith(`${outer}/`.toLowerCase());
}

export function overlaps(a: string, b: string): boolean {
  return isWithin(a, b) || isWithin(b, a);
}

export function isSamePath(a: string, b: string): boolean {
  return isWithin(a, b) && isWithin(b, a);
}
