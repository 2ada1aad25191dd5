import { readFileSync } from 'node:fs';

export interface MountEntry {
  /** `major:minor`; equal for all mounts of one filesystem. */
  device: string;
  /** The part of the filesystem that is mounted. */
  root: string;
  path: string;
  readOnly: boolean;
  /** Whether mounts below this one propagate to its peers, such as the host's. */
  shared: boolean;
  fsType: string;
  source: string;
  /** The filesystem's options, as the kernel shows them. */
  options: string[];
}

/** Never waits on a share, unlike `stat` on a mount point. */
export function readMountTable(): MountEntry[] {
  return parseMountTable(readFileSync('/proc/self/mountinfo', 'utf8'));
}

export function parseMountTable(text: string): MountEntry[] {
  return text.split('\n').filter(Boolean).map(parseLine);
}

/** The topmost mount at exactly `path`. */
export function mountAt(table: MountEntry[], path: string): MountEntry | undefined {
  return table.findLast((entry) => entry.path === path);
}

/** The mount that `path` lies in. */
export function mountAround(table: MountEntry[], path: string): MountEntry | undefined {
  return table
    .filter((entry) => entry.path === '/' || `${path}/`.startsWith(`${entry.path}/`))
    .sort((a, b) => a.path.length - b.path.length)
    .at(-1);
}

/** The value of one of the filesystem's options. */
export function optionOf({ options }: MountEntry, name: string): string | undefined {
  return options.find((option) => option.startsWith(`${name}=`))?.slice(name.length + 1);
}

function parseLine(line: string): MountEntry {
  const fields = line.split(' ');
  const separator = fields.indexOf('-', 6);
  const field = (index: number): string => unescape(fields[index] ?? '');
  return {
    device: field(2),
    root: field(3),
    path: field(4),
    readOnly: field(5).split(',').includes('ro'),
    shared: fields.slice(6, separator).some((tag) => tag.startsWith('shared:')),
    fsType: field(separator + 1),
    source: field(separator + 2),
    options: field(separator + 3).split(','),
  };
}

function unescape(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
}
