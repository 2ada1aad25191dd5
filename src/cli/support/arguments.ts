// Lets a claim stand where a command wants a source and a volume.
import type { Command } from 'commander';

/** A command line, taken apart. */
export interface Call {
  command: Command;
  operands: string[];
  /** The long names of the options that it has. */
  flags: string[];
}

/** What the command is given in place of the first so many operands. */
export interface Completion {
  replaces: number;
  operands: string[];
  options?: string[];
}

export async function completeArguments(program: Command, words: string[]): Promise<string[]> {
  let [command, start] = [program, 0];
  for (let inner; (inner = command.commands.find((one) => one.name() === words[start])); start++)
    command = inner;
  const names = command.registeredArguments
    .slice(0, 2)
    .map((argument) => argument.name())
    .join();
  if (!['source,volume', 'source,folder', 'claim'].includes(names)) return words;

  const [places, flags]: [number[], string[]] = [[], []];
  for (let index = start, isPlain = false; index < words.length; index++) {
    const word = words[index] ?? '';
    if (isPlain || !word.startsWith('-')) places.push(index);
    else if (word === '--') isPlain = true;
    else {
      const [flag = ''] = word.split('=');
      const option = command.options.find(({ long, short }) => flag === long || flag === short);
      if (['-h', '--help'].includes(flag)) return words;
      if (option?.long) flags.push(option.long);
      if (option?.required && word === flag) index++;
    }
  }
  const { completeClaim } = await import('./claim-words.ts');
  const completion = await completeClaim({
    command,
    flags,
    operands: places.map((index) => words[index] ?? ''),
  });
  if (!completion) return words;
  const replaced = places.slice(0, completion.replaces);
  const rest = words.flatMap((word, index) =>
    index === replaced[0] ? completion.operands : index < start || replaced.includes(index) ? [] : word,
  );
  return [...words.slice(0, start), ...(completion.options ?? []), ...rest];
}
