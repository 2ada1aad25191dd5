// Expressions with which nftables rules look into the SMB message at the start of a TCP segment.

/** A field at this byte of the message, which follows its 4-byte length. */
export const field = (offset: number, bytes: number): string => `@ih,${(4 + offset) * 8},${bytes * 8}`;

export const IS_PLAIN = `${field(0, 4)} 0xfe534d42`;
export const IS_ENCRYPTED = `${field(0, 4)} 0xfd534d42`;
