// Copies and compares listed files with rsync.
import { writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Problem } from '../../base/errors.ts';
import { follow } from '../../linux/run.ts';
import { BYTES, RACE, unreadable } from './listing.ts';

const TO_IMAGE = [
  ...['--archive', '--no-recursive', '--acls', '--numeric-ids'],
  // These are a filesystem's own, or an ACL under another name.
  ...['system.*', 'btrfs.*', 'trusted.SGI_*'].map((pattern) => `--filter=-x ${pattern}`),
];
const TO_SHARE = ['--links', '--times', '--omit-link-times', '--filter=+x user.*', '--filter=-x *'];

export interface Trees {
  from: string;
  to: string;
  /** Whether the copy is a directory volume. */
  isOnShare: boolean;
}

export class Rsync {
  readonly #trees: Trees;
  /** A node with SELinux labels each new file, and lets nobody take that off. */
  #hasOwnLabels = false;
  /** The first file since `takeFault` that could not be read, as may happen under a running pod. */
  #fault: string | undefined;

  constructor(trees: Trees) {
    this.#trees = trees;
  }

  takeFault(): string | undefined {
    const fault = this.#fault;
    this.#fault = undefined;
    return fault;
  }

  /** The root gets its owner, mode and times too. */
  async copy(paths: string[], signal: AbortSignal, onPercent: (percent: string) => void): Promise<void> {
    const args = ['--inplace', '--sparse', '--ignore-times', '--info=progress2', await listOf(paths)];
    await this.#run(args, signal, (line) => onPercent(/\d+%/.exec(line)?.[0] ?? '0%'));
    if (!this.#trees.isOnShare) await this.#run(['--exclude=/*'], signal);
  }

  /** Reads both sides, and gives the paths that differ. */
  async compare(paths: string[], signal: AbortSignal): Promise<string[]> {
    const different: string[] = [];
    const onLine = (line: string): void => {
      const [, flags = '', name] = /^(.{11}) (.*?)\/?$/.exec(line) ?? [];
      const isExcused = this.#trees.isOnShare
        ? flags.startsWith('.')
        : this.#hasOwnLabels && /^\..\.+x$/.test(flags);
      if (name === undefined || name === '.' || isExcused) return;
      different.push(
        name.replace(/\\#([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8))),
      );
    };
    await this.#run(['--dry-run', '--checksum', '--out-format=%i %n', await listOf(paths)], signal, onLine);
    return different;
  }

  async #run(args: string[], signal: AbortSignal, onStdout?: (line: string) => void): Promise<void> {
    const { from, to, isOnShare } = this.#trees;
    let isExplained = false;
    const onStderr = (line: string): void => {
      if (!line || /^rsync (error|warning): some files/.test(line)) return;
      isExplained = true;
      const fault = line
        .replace(/^rsync: (\[\w+\] )?/, '')
        .replace(from, '')
        .replace(to, '');
      const isReading = line.includes(from) || line.includes('[sender]');
      if (/removexattr.*security\.selinux/.test(line)) this.#hasOwnLabels = true;
      else if (/No space left|quota exceeded/.test(line))
        throw Object.assign(new Error(fault), { code: 'ENOSPC' });
      // An SMB server refuses to read what a pod has locked.
      else if ((isReading && RACE.test(line)) || /read errors mapping|failed verification/.test(line))
        this.#fault ??= fault;
      else if (isReading) throw unreadable(fault);
      else {
        const kind = /not supported|Invalid argument|too long|too large|Too many links/.test(line)
          ? 'unsupported'
          : 'busy';
        throw new Problem(kind, `the new volume does not take a file: ${fault}`);
      }
    };
    const words = [
      ...(isOnShare ? TO_SHARE : TO_IMAGE),
      '--dirs',
      '--hard-links',
      '--xattrs',
      '--from0',
      ...args,
    ];
    // In the C locale it spells out each byte of a name that is not ASCII.
    const listeners = { signal, variables: { LC_ALL: 'C' }, onStdout, onStderr };
    const exitCode = await follow('rsync', [...words, `${from}/`, `${to}/`], listeners);
    if (exitCode !== 0 && !(isExplained && [23, 24].includes(exitCode)))
      throw new Error(`rsync exited with ${exitCode}`);
  }
}

/** With no slash before it, a name that starts with # or ; would be a comment. */
async function listOf(paths: string[]): Promise<string> {
  const file = join(tmpdir(), 'files-from');
  await writeFile(file, paths.map((path) => `/${path}\0`).join(''), { encoding: BYTES, mode: 0o600 });
  return `--files-from=${file}`;
}
