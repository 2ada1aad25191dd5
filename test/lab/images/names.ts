import { registryHost } from '../network/addresses.ts';

/** Has busybox, sqlite3, the ACL and xattr tools, and GNU `chcon`, `ls` and `stat`. */
export const testImage = `${registryHost}/test:1`;

export const pauseImage = `${registryHost}/pause:1`;

export const loopnasRepository = `${registryHost}/loopnas`;
