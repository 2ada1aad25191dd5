import { lines } from '../host/files.ts';

export type Settings = Record<string, string | number>;

export interface ConfigOptions {
  folder: string;
  addresses: string[];
  port: number;
  global: Settings;
  share: Settings;
}

/** The share that samba/smb.conf defines. */
export const shareName = 'loopnas';
export const secondShareName = 'second';

export const stateFolders = ['private', 'lock', 'state', 'cache', 'pid', 'ncalrpc'];

/** Includes the smb.conf that we ship, and then overrides only what keeps this server to itself. */
export function renderConfig({ folder, addresses, port, global, share }: ConfigOptions): string {
  return lines(
    '[global]',
    `include = ${folder}/shipped.conf`,
    ...section('global', {
      interfaces: addresses.join(' '),
      'bind interfaces only': 'yes',
      'smb ports': port,
      'netbios name': 'NAS',
      'private dir': `${folder}/private`,
      'binddns dir': `${folder}/private`,
      'lock directory': `${folder}/lock`,
      'state directory': `${folder}/state`,
      'cache directory': `${folder}/cache`,
      'pid directory': `${folder}/pid`,
      'ncalrpc dir': `${folder}/ncalrpc`,
      'log file': `${folder}/smbd.log`,
      // These helpers would leave the process group that `stop` kills.
      'rpc start on demand helpers': 'no',
      ...global,
    }),
    ...section(shareName, { path: `${folder}/shares/${shareName}`, ...share }),
    ...section(secondShareName, { copy: shareName, path: `${folder}/shares/${secondShareName}` }),
  );
}

function section(name: string, settings: Settings): string[] {
  return [`[${name}]`, ...Object.entries(settings).map(([key, value]) => `${key} = ${value}`)];
}
