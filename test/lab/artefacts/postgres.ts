import { unpackPackage } from './apt.ts';
import { ensureArtefact } from './cache.ts';

const packages = [
  ...['postgresql-15', 'postgresql-client-15', 'libpq5'],
  ...['libicu72', 'libldap-2.5-0', 'libsasl2-2', 'libxml2'],
];

/** Gives a folder with Debian's PostgreSQL, and the libraries for it that a node lacks. */
export function ensurePostgres(): Promise<string> {
  return ensureArtefact({
    name: 'postgres',
    title: 'Fetching PostgreSQL',
    inputs: packages,
    async build(out, scratch) {
      for (const name of packages) await unpackPackage(name, out, scratch);
    },
  });
}
