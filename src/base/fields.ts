import * as z from 'zod';
import { Problem } from './errors.ts';
import { quote, suggest } from './text.ts';

const MAX_FIELDS = 64;

/** One of a few words, in any letter case. */
export function choice<const T extends string>(...words: [T, ...T[]]): z.ZodType<T, string> {
  return z
    .string()
    .transform((text) => words.find((word) => word.toLowerCase() === text.trim().toLowerCase()) ?? text)
    .pipe(z.enum(words, { error: (issue) => `is ${quote(String(issue.input))}: use ${words.join(' or ')}` }));
}

/**
 * Parses a map that a user wrote. Keys match in any letter case, and an unknown one is refused.
 * `noun` is what the user calls a key: "parameter", "volume option".
 */
export function parseFields<S extends z.ZodObject>(
  noun: string,
  schema: S,
  raw: Record<string, string>,
): z.output<S> {
  const entries = Object.entries(raw);
  if (entries.length > MAX_FIELDS) {
    throw new Problem('invalid', `there are ${entries.length} ${noun}s: the limit is ${MAX_FIELDS}`);
  }
  const names = Object.keys(schema.shape);
  const fields: Record<string, string> = {};
  for (const [key, value] of entries) {
    const name = names.find((known) => known.toLowerCase() === key.trim().toLowerCase());
    if (name === undefined) {
      throw new Problem('invalid', `unknown ${noun} ${quote(key)}.${suggest(key, names) || ' Remove it.'}`);
    }
    if (name in fields && fields[name] !== value) {
      throw new Problem('invalid', `${noun} ${name} is given twice with different values: remove one`);
    }
    // Templates leave a key that was not set as an empty string.
    if (value.trim()) fields[name] = value;
  }
  const result = schema.safeParse(fields);
  if (result.success) return result.data;
  const faults = result.error.issues.map((issue) => `${noun} ${issue.path.join('.')} ${issue.message}`);
  throw new Problem('invalid', faults.join('; '));
}
