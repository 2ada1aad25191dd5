import { Problem } from '../../base/errors.ts';
import { quote } from '../../base/text.ts';
import type { SecretValues } from '../../share/credentials.ts';
import type { LockMode } from '../../volume/format/layout.ts';
import type { VolumeKind } from '../../volume/kinds/kind.ts';
import type { VolumeLocation } from '../../volume/settings/location.ts';

/** A request to make a volume appear at a path on this node. */
export interface PublishRequest {
  target: string;
  /** Its PV's name, as far as the caller has told it. */
  volumeName: string;
  location: VolumeLocation;
  secret: SecretValues | undefined;
  /** Set where the pod's author may have written the volume. */
  podNamespace?: string;
  readOnly: boolean;
  fsGroup?: number;
  /** For `bare`, `location.subDir` is the image file. */
  kind: VolumeKind;
  /** The filesystem that the caller expects of an image. */
  fsType?: string;
}

/** The kind of a volume that the kubelet mounts as a folder. */
export function mountedKind({ volumeType }: VolumeLocation): VolumeKind {
  return volumeType === 'image' ? 'filesystem' : 'directory';
}

export function isReadOnly({ readOnly, location }: PublishRequest): boolean {
  return readOnly || location.readOnlyMany === 'always' || location.options.attributes.includes('ro');
}

/**
 * A read-only pod still takes the image for its node alone, so that a writer there can join it,
 * unless the volume is for many readers. A read-only bind does not stop writes to a device node,
 * so for a block volume the device itself must be read-only.
 */
export function lockModeFor(request: PublishRequest): LockMode {
  return isReadOnly(request) && (request.location.readOnlyMany !== 'never' || request.kind === 'block')
    ? 'read'
    : 'write';
}

export function parseFsGroup(text: string | undefined): number | undefined {
  if (!text) return undefined;
  if (/^\d{1,10}$/.test(text) && Number(text) < 2 ** 32 - 1) return Number(text);
  throw new Problem('invalid', `fsGroup is ${quote(text)}: use a numeric group id`);
}
