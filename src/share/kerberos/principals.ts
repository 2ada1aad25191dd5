// Reads whose keys a keytab has, and whose tickets a credential cache has. MIT Kerberos documents both formats.

export interface Principal {
  /** Its components, joined by slashes. */
  name: string;
  realm: string;
}

const KEYTAB_VERSION = 0x0502;
const CACHE_VERSIONS = { plain: 0x0503, withHeader: 0x0504 };

export function formatPrincipal({ name, realm }: Principal): string {
  return `${name}@${realm}`;
}

export function looksLikeKeytab(bytes: Buffer): boolean {
  return bytes.length >= 2 && bytes.readUInt16BE() === KEYTAB_VERSION;
}

/** Each principal once. Undefined if it is no keytab, or is cut short. */
export function principalsInKeytab(bytes: Buffer): Principal[] | undefined {
  if (!looksLikeKeytab(bytes)) return undefined;
  return unlessCutShort(() => {
    const file = new Reader(bytes.subarray(2));
    const found = new Map<string, Principal>();
    while (!file.isAtEnd) {
      const size = file.take(4).readInt32BE();
      if (size === 0) break;
      const entry = new Reader(file.take(Math.abs(size)));
      // A negative size marks a deleted entry.
      if (size < 0) continue;
      const principal = entry.principal(2);
      found.set(formatPrincipal(principal), principal);
    }
    return [...found.values()];
  });
}

/** Undefined if it is no credential cache. */
export function principalOfCache(bytes: Buffer): Principal | undefined {
  return unlessCutShort(() => {
    const file = new Reader(bytes);
    const version = file.number(2);
    if (!Object.values(CACHE_VERSIONS).includes(version)) return undefined;
    if (version === CACHE_VERSIONS.withHeader) file.take(file.number(2));
    const _nameType = file.take(4);
    return file.principal(4);
  });
}

class Reader {
  #rest: Buffer;

  constructor(bytes: Buffer) {
    this.#rest = bytes;
  }

  get isAtEnd(): boolean {
    return this.#rest.length === 0;
  }

  take(count: number): Buffer {
    if (count > this.#rest.length) throw new RangeError('cut short');
    const taken = this.#rest.subarray(0, count);
    this.#rest = this.#rest.subarray(count);
    return taken;
  }

  number(width: number): number {
    return this.take(width).readUIntBE(0, width);
  }

  /** The formats differ in the `width` of their counts and lengths. */
  principal(width: number): Principal {
    const text = (): string => this.take(this.number(width)).toString();
    const count = this.number(width);
    const realm = text();
    const components: string[] = [];
    while (components.length < count) components.push(text());
    return { name: components.join('/'), realm };
  }
}

function unlessCutShort<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof RangeError) return undefined;
    throw error;
  }
}
