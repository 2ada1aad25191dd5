// Lists a tree with all that tells whether a file has changed.
import type { Readable } from 'node:stream';
import { Problem } from '../../base/errors.ts';
import { follow } from '../../linux/run.ts';

/** A name need not be UTF-8, so a path has one character for each of its bytes. */
export const BYTES = 'latin1';

export interface Listing {
  /** The facts of each path, as `parseFacts` reads them. A folder comes before its content, and the root is left out. */
  files: Map<string, string>;
  /** About what a copy takes. */
  bytes: number;
  /** Set if a file went while it was being looked at. */
  fault?: string;
}

export interface Facts {
  /** As find's `%y` has it. */
  type: string;
  size: number;
  modifiedAt: number;
  inode: string;
  links: number;
  changedAt: number;
}

/** What a tool says of a file that a pod has just removed or replaced. */
export const RACE = /No such file|Not a directory|Stale file|Too many levels of symbolic|has vanished/;
const BLOCK_BYTES = 4096;

/** The times are in seconds. */
export function parseFacts(text: string): Facts {
  const [type = '', size, modifiedAt, inode = '', links, changedAt] = text.split(' ');
  return {
    ...{ type, inode, size: Number(size), links: Number(links) },
    ...{ modifiedAt: Number(modifiedAt?.split('.')[0]), changedAt: Number(changedAt) },
  };
}

export function readable(path: string): string {
  return Buffer.from(path, BYTES).toString();
}

/** `hidden` are patterns of paths below the root. An empty lost+found is the filesystem's own. */
export async function listTree(root: string, hidden: string[], signal: AbortSignal): Promise<Listing> {
  const listing: Listing = { files: new Map(), bytes: 0 };
  const linked = new Set<string>();
  const add = (line: Buffer): void => {
    const [first, second] = [line.indexOf('/'), line.indexOf('/', line.indexOf('/') + 1)];
    const text = line.toString(BYTES, first + 1, second);
    listing.files.set(line.toString(BYTES, second + 1), text);
    const { type, size, inode, links } = parseFacts(text);
    if (type === 'd') listing.bytes += BLOCK_BYTES;
    if (type !== 'f' || linked.has(inode)) return;
    if (links > 1) linked.add(inode);
    const usedBytes = Math.min(size, Number(line.toString(BYTES, 0, first)) * 512);
    listing.bytes += Math.ceil(usedBytes / BLOCK_BYTES) * BLOCK_BYTES;
  };
  const output = async (stream: Readable): Promise<void> => {
    let rest = Buffer.alloc(0);
    for await (const chunk of stream as AsyncIterable<Buffer>) {
      rest = Buffer.concat([rest, chunk]);
      for (let end; (end = rest.indexOf(0)) >= 0; rest = rest.subarray(end + 1)) add(rest.subarray(0, end));
    }
  };
  const onStderr = (line: string): void => {
    const fault = line.replace('find: ', '').replace(root, '');
    if (!RACE.test(line)) throw unreadable(fault);
    listing.fault ??= fault;
  };
  const args = [
    ...[root, '-mindepth', '1', '-path', `${root}/lost+found`, '-type', 'd', '-empty', '-o'],
    ...hidden.flatMap((pattern) => ['-path', `${root}/${pattern}`, '-prune', '-o']),
    ...['-printf', '%b/%y %s %T@ %i %n %C@/%P\\0'],
  ];
  const exitCode = await follow('find', args, { signal, output, onStderr });
  if (exitCode !== 0) listing.fault ??= `find exited with ${exitCode}`;
  return listing;
}

export function unreadable(fault: string): Problem {
  if (!fault.includes('Permission denied')) return new Problem('busy', `a file cannot be read: ${fault}`);
  return new Problem(
    'denied',
    `a file cannot be read (${fault}): let root read it, which on an NFS server takes no_root_squash`,
  );
}
