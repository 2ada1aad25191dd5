import { createHash } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type * as z from 'zod';

/** A map that outlives the process, as one root-only JSON file for each entry. */
export class NoteFolder<T> {
  readonly #folder: string;
  readonly #keyOf: (note: T) => string;
  readonly #notes = new Map<string, T>();

  constructor(folder: string, schema: z.ZodType<T>, keyOf: (note: T) => string) {
    this.#folder = folder;
    this.#keyOf = keyOf;
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    for (const name of readdirSync(folder).filter((file) => file.endsWith('.json'))) {
      const note = schema.parse(JSON.parse(readFileSync(join(folder, name), 'utf8')));
      this.#notes.set(keyOf(note), note);
    }
  }

  get(key: string): T | undefined {
    return this.#notes.get(key);
  }

  all(): T[] {
    return [...this.#notes.values()];
  }

  save<N extends T>(note: N): N {
    const key = this.#keyOf(note);
    const file = this.#fileOf(key);
    writeFileSync(`${file}.new`, JSON.stringify(note), { mode: 0o600 });
    renameSync(`${file}.new`, file);
    this.#notes.set(key, note);
    return note;
  }

  delete(key: string): void {
    rmSync(this.#fileOf(key), { force: true });
    this.#notes.delete(key);
  }

  #fileOf(key: string): string {
    return join(this.#folder, `${createHash('sha256').update(key).digest('hex').slice(0, 32)}.json`);
  }
}
