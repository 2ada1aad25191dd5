import * as z from 'zod';
import { Problem } from './errors.ts';
import { ownNamespace } from './names.ts';
import { quote } from './text.ts';

export const referenceSchema = z.object({ namespace: z.string(), name: z.string() });

/** A claim or a Secret. */
export type Reference = z.infer<typeof referenceSchema>;

export function isObjectName(name: string): boolean {
  return /^[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?$/.test(name);
}

/** Reads `namespace/name` or `name`. */
export function parseReference(field: string, text: string, usualNamespace = ownNamespace()): Reference {
  const [name = '', namespace = usualNamespace, ...extra] = text.trim().split('/').reverse();
  if (extra.length === 0 && isObjectName(name) && isObjectName(namespace)) return { namespace, name };
  throw new Problem('invalid', `${field} is ${quote(text)}: write it as namespace/name, in lower case`);
}

export function formatReference({ namespace, name }: Reference): string {
  return `${namespace}/${name}`;
}

/** From an object's metadata, whose fields the API's types leave optional. */
export function referenceTo({ namespace = '', name = '' }: Partial<Reference> = {}): Reference {
  return { namespace, name };
}
