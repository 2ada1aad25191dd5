import { createHash } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type * as z from 'zod';
import { hasCode } from './errors.ts';

/** A map that outlives the process, as one root-only JSON file for each entry. */
export class RecordFolder<T> {
  readonly #folder: string;
  readonly #keyOf: (record: T) => string;
  readonly #records = new Map<string, T>();

  constructor(folder: string, schema: z.ZodType<T>, keyOf: (record: T) => string) {
    this.#folder = folder;
    this.#keyOf = keyOf;
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    for (const name of readdirSync(folder).filter((file) => file.endsWith('.json'))) {
      const text = readUnlessGone(join(folder, name));
      if (text === undefined) continue;
      const record = schema.parse(JSON.parse(text));
      this.#records.set(keyOf(record), record);
    }
  }

  get(key: string): T | undefined {
    return this.#records.get(key);
  }

  all(): T[] {
    return [...this.#records.values()];
  }

  save<N extends T>(record: N): N {
    const key = this.#keyOf(record);
    const file = this.#fileOf(key);
    writeFileSync(`${file}.new`, JSON.stringify(record), { mode: 0o600 });
    renameSync(`${file}.new`, file);
    this.#records.set(key, record);
    return record;
  }

  delete(key: string): void {
    rmSync(this.#fileOf(key), { force: true });
    this.#records.delete(key);
  }

  #fileOf(key: string): string {
    return join(this.#folder, `${createHash('sha256').update(key).digest('hex').slice(0, 32)}.json`);
  }
}

/** A command may read the folder while the agent removes records from it. */
function readUnlessGone(file: string): string | undefined {
  try {
    return readFileSync(file, 'utf8');
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
}
