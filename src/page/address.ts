// Each view has an address, after the #: /, /volumes?find=…&sort=…, /volumes/NAMESPACE/CLAIM and /shares.
import { useEffect, useState } from 'preact/hooks';

export function useAddress(): URL {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => addEventListener('hashchange', () => setHash(location.hash)), []);
  return new URL(`http://page/${hash.replace(/^#\/*/, '')}`);
}

/** It leaves no step in the history, since it is called for each letter of a search. */
export function setQuery({ pathname, searchParams }: URL, key: string, value: string): void {
  const query = new URLSearchParams(searchParams);
  if (value) query.set(key, value);
  else query.delete(key);
  history.replaceState(null, '', `#${pathname}${query.size > 0 ? '?' : ''}${query.toString()}`);
  dispatchEvent(new HashChangeEvent('hashchange'));
}

export function addressOf(claim: string): string {
  return `#/volumes/${claim}`;
}
