import { closest, distance } from 'fastest-levenshtein';
import { Problem } from './errors.ts';

/** Shows a user's value in a message: short, and with control characters made visible. */
export function quote(value: string): string {
  return JSON.stringify(value.length > 120 ? `${value.slice(0, 120)}…` : value);
}

/** " Did you mean …?" when one of `known` is close to `typed`, and otherwise nothing. */
export function suggest(typed: string, known: string[]): string {
  const lowered = known.map((name) => name.toLowerCase());
  const word = typed.toLowerCase().slice(0, 100);
  const best = closest(word, lowered);
  return distance(word, best) <= 2 ? ` Did you mean "${known[lowered.indexOf(best)]}"?` : '';
}

/** Does not show the value, which may be a secret. */
export function limitLength(field: string, value: string, maxBytes: number): void {
  const bytes = Buffer.byteLength(value);
  if (bytes > maxBytes) {
    throw new Problem('invalid', `${field} is ${bytes} bytes long: shorten it to at most ${maxBytes}`);
  }
}

/** Quotes text as one word of `sh`. */
export function shellWord(text: string): string {
  return `'${text.replaceAll("'", `'\\''`)}'`;
}

export function hasControlCharacter(text: string): boolean {
  return /\p{Cc}/u.test(text);
}

/** The same among names of the form namespace/claim, of which a user may have typed only the claim. */
export function suggestClaim(typed: string, claims: string[]): string {
  const bare = claims.find((claim) => claim.endsWith(`/${typed}`));
  if (bare) return ` Did you mean "${bare}"?`;
  return claims.length > 0 ? suggest(typed, claims) : '';
}
