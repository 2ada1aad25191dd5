import { createHash, randomUUID } from 'node:crypto';
import { mkdir, readdir, readFile, rename, stat, writeFile } from 'node:fs/promises';
import path from 'node:path';

/** Writes a file whole or not at all, making its folder first. */
export async function putFile(file: string, content: string | Buffer, mode = 0o644): Promise<void> {
  const draft = `${file}.${randomUUID()}`;
  await mkdir(path.dirname(file), { recursive: true });
  await writeFile(draft, content, { mode });
  await rename(draft, file);
}

/** Writes files, given by their paths below `root`. */
export async function putFiles(root: string, files: Record<string, string>): Promise<void> {
  for (const [name, content] of Object.entries(files)) await putFile(path.join(root, name), content);
}

export async function readIfPresent(file: string): Promise<string | undefined> {
  return readFile(file, 'utf8').catch((error: NodeJS.ErrnoException) => {
    // ESRCH comes from /proc, for a process that ends during the read.
    if (error.code === 'ENOENT' || error.code === 'ESRCH') return undefined;
    throw error;
  });
}

export async function listIfPresent(folder: string): Promise<string[]> {
  return readdir(folder).catch((error: NodeJS.ErrnoException) => {
    if (error.code === 'ENOENT' || error.code === 'ESRCH') return [];
    throw error;
  });
}

/** Reads the named files and folders below `root`, by relative path and in a stable order. */
export async function readTree(root: string, names: string[] = ['.']): Promise<Record<string, string>> {
  const files: Record<string, string> = {};
  for (const name of names.toSorted()) {
    const file = path.join(root, name);
    if ((await stat(file)).isDirectory()) {
      const children = (await readdir(file)).map((child) => path.join(name, child));
      Object.assign(files, await readTree(root, children));
    } else {
      files[name] = await readFile(file, 'utf8');
    }
  }
  return files;
}

/** A short name for any value that JSON can hold. */
export function digest(value: unknown): string {
  return createHash('sha256').update(JSON.stringify(value)).digest('hex').slice(0, 12);
}

export function lines(...entries: string[]): string {
  return entries.map((entry) => `${entry}\n`).join('');
}
