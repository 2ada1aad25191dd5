import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { LOCAL_LIMIT_MS, run } from './run.ts';

/** A table of loopnas's own. It outlives the process, and the next one can remove it. */
export class NftTable {
  readonly name: string;
  /** Holds the rules that were last loaded. The file exists for as long as the kernel may have the table. */
  readonly #rulesFile: string;

  constructor(name: string, rulesFile: string) {
    this.name = name;
    this.#rulesFile = rulesFile;
  }

  /** Undefined if this process and those before it have left no table. */
  lastRules(): string | undefined {
    return existsSync(this.#rulesFile) ? readFileSync(this.#rulesFile, 'utf8') : undefined;
  }

  load(rules: string): Promise<void> {
    writeFileSync(this.#rulesFile, rules, { mode: 0o600 });
    // nft applies a file as one transaction, so stopping it leaves the old rules or the new.
    return run('nft', ['--file', this.#rulesFile], { limitMs: LOCAL_LIMIT_MS });
  }

  async remove(): Promise<void> {
    if (!existsSync(this.#rulesFile)) return;
    await this.load(removalRules(this.name));
    rmSync(this.#rulesFile);
  }
}

export function removalRules(table: string): string {
  return `add table inet ${table}\ndelete table inet ${table}\n`;
}
