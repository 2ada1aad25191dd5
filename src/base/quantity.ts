import { Problem } from './errors.ts';
import { quote } from './text.ts';

export const MiB = 1024 ** 2;
export const GiB = 1024 ** 3;
export const TiB = 1024 ** 4;

const binaryUnits = ['', 'Ki', 'Mi', 'Gi', 'Ti', 'Pi', 'Ei'];
const decimalPowers: Record<string, number> = { n: -9, u: -6, m: -3, k: 3, M: 6, G: 9, T: 12, P: 15, E: 18 };
const pattern = /^\+?(?=\.?\d)(\d{0,30})(?:\.(\d{0,30}))?(?:([KMGTPE]i)|[eE]([+-]?\d{1,2})|([numkMGTPE]))?$/;

/** Reads a Kubernetes quantity as bytes, rounding a fraction up. */
export function parseQuantity(field: string, text: string): number {
  const match = pattern.exec(text.trim());
  if (!match)
    throw new Problem('invalid', `${field} ${quote(text)} is not a size: write it like 500Mi or 10Gi`);
  const [, whole = '', fraction = '', binary = '', exponent, decimal = ''] = match;
  const power = Number(exponent ?? decimalPowers[decimal] ?? 0) - fraction.length;
  const scaled = BigInt(whole + fraction) * 1024n ** BigInt(binaryUnits.indexOf(binary));
  const numerator = scaled * 10n ** BigInt(Math.max(power, 0));
  const denominator = 10n ** BigInt(Math.max(-power, 0));
  const bytes = Number((numerator + denominator - 1n) / denominator);
  // The API server itself writes 1.1Gi as 1181116006400m, so only a tiny value is a slip.
  if (decimal === 'm' && bytes < MiB) {
    const meant = `${whole}${fraction && `.${fraction}`}Mi`;
    throw new Problem(
      'invalid',
      `${field} ${quote(text)} means thousandths of a byte. Did you mean ${meant}?`,
    );
  }
  return bytes;
}

/** The exact quantity, in the largest binary unit that divides it. */
export function formatQuantity(bytes: number): string {
  const power = binaryUnits.findLastIndex(
    (_, index) => index === 0 || (bytes > 0 && bytes % 1024 ** index === 0),
  );
  return `${bytes / 1024 ** power}${binaryUnits[power]}`;
}

/** A rounded size for people: `1.5 GiB`. */
export function formatBytes(bytes: number): string {
  const power = binaryUnits.findLastIndex((_, index) => index === 0 || bytes >= 1024 ** index);
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${binaryUnits[power]}B`;
}

/** `parseQuantity` for the size of a new volume, where so few bytes mean that the unit was forgotten. */
export function parseRequestedSize(field: string, text: string): number {
  const bytes = parseQuantity(field, text);
  // The API server writes 2000 as 2k.
  if (bytes >= 1e6 || !/^\+?[\d.]+k?$/.test(text.trim())) return bytes;
  throw new Problem(
    'invalid',
    `${field} ${quote(text)} means ${bytes} bytes, since it has no unit such as Gi. Did you mean ${bytes}${bytes > 15_000 ? 'Mi' : 'Gi'}?`,
  );
}
