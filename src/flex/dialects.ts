import * as z from 'zod';
import type { PublishRequest } from '../agent/calls/request.ts';
import { Problem } from '../base/errors.ts';
import { parseFields } from '../base/fields.ts';
import { FLEX_DIRECTORY_DRIVER } from '../base/names.ts';
import { parseFolder } from '../share/path.ts';
import { parseLocation, type VolumeLocation } from '../volume/settings/location.ts';

interface Call {
  options: Record<string, string>;
  volumeName: string;
  fsGroup: number | undefined;
}

/** How one driver's PVs spell a volume. */
type Dialect = (
  call: Call,
) => Pick<PublishRequest, 'location'> & Partial<Pick<PublishRequest, 'secret' | 'kind'>>;

const required = z.string({ error: 'is missing: add it to flexVolume.options' });
const optional = z.string().default('');

const juliohmOptions = z.object({ server: required, share: required, opts: optional });
const fstabOptions = z.object({ networkPath: required, mountOptions: optional, selinuxEnabled: optional });
const fnordianOptions = z.object({ source: required, cifsuser: optional, cifspass: optional });

const dialects = new Map<string, Dialect>([
  [
    'juliohm/cifs',
    ({ options, fsGroup }) => {
      const { server, share, opts } = parseKnown(juliohmOptions, options);
      const owner = fsGroup === undefined ? '' : `uid=${fsGroup},gid=${fsGroup}`;
      return { location: plainShare(`//${server.trim()}/${share.trim()}`, [owner, opts]) };
    },
  ],
  [
    'fstab/cifs',
    ({ options }) => {
      const { networkPath, mountOptions, selinuxEnabled } = parseFields(
        'volume option',
        fstabOptions,
        options,
      );
      const context =
        selinuxEnabled.toLowerCase() === 'true' ? 'context=system_u:object_r:container_file_t:s0' : '';
      return { location: plainShare(networkPath, [context, mountOptions]) };
    },
  ],
  [
    'fnordian/cv',
    ({ options, volumeName }) => {
      const { source, cifsuser, cifspass } = parseKnown(fnordianOptions, options);
      if (parseFolder("the volume's name", volumeName).includes('/'))
        throw new Problem('invalid', "the volume's name contains a slash");
      return {
        location: parseLocation({ source, subDir: volumeName }),
        kind: 'bare',
        ...(cifsuser && {
          secret: { label: 'cifsuser and cifspass', values: { username: cifsuser, password: cifspass } },
        }),
      };
    },
  ],
]);

export function isOldDriver(driver: string): boolean {
  return dialects.has(driver);
}

export function servesOnlyDirectories(driver: string): boolean {
  return [FLEX_DIRECTORY_DRIVER, 'juliohm/cifs', 'fstab/cifs'].includes(driver);
}

/** Any name but those of the old drivers takes loopnas's own options. */
export function dialectOf(driver: string): Dialect {
  return dialects.get(driver) ?? (({ options }) => ({ location: parseLocation(options) }));
}

/**
 * These drivers passed over options that they did not know, so PVs have gathered some. Of their own,
 * `passwdMethod` chose how the password reached mount.cifs; here it goes straight to the kernel.
 */
function parseKnown<S extends z.ZodObject>(schema: S, options: Call['options']): z.output<S> {
  return parseFields(
    'volume option',
    schema,
    Object.fromEntries(Object.entries(options).filter(([key]) => key in schema.shape)),
  );
}

/** These drivers left the modes to the kernel, whose default is stricter than ours. */
function plainShare(source: string, mountOptions: string[]): VolumeLocation {
  return parseLocation(
    { source, volumeType: 'directory', mountOptions: 'dir_mode=0755,file_mode=0755' },
    mountOptions,
  );
}
