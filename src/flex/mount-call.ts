import * as z from 'zod';
import { mountedKind, parseFsGroup, type PublishRequest } from '../agent/calls/request.ts';
import { Problem } from '../base/errors.ts';
import { limitLength } from '../base/text.ts';
import { decodeSecret } from '../share/credentials.ts';
import { dialectOf } from './dialects.ts';

const KUBELET = 'kubernetes.io/';
const SECRET = `${KUBELET}secret/`;
const MAX_JSON_BYTES = 65_536;

/** Reads the JSON of a `mount` call. Any pod's author can write its options, so none is trusted. */
export function parseMountCall(driver: string, json: string): Omit<PublishRequest, 'target'> {
  const all = parseJson(json);
  const pick = (keep: (key: string) => boolean, skip = 0): Record<string, string> =>
    Object.fromEntries(
      Object.entries(all).flatMap(([key, value]) => (keep(key) ? [[key.slice(skip), value]] : [])),
    );
  const secretData = pick((key) => key.startsWith(SECRET), SECRET.length);
  const fsGroup = parseFsGroup(all[`${KUBELET}mounterArgs.FsGroup`] ?? all[`${KUBELET}fsGroup`]);
  const volumeName = all[`${KUBELET}pvOrVolumeName`] ?? '';
  const volume = dialectOf(driver)({
    options: pick((key) => !key.startsWith(KUBELET)),
    volumeName,
    fsGroup,
  });
  return {
    volumeName,
    secret:
      Object.keys(secretData).length > 0
        ? { label: 'the Secret', values: decodeSecret(secretData) }
        : undefined,
    podNamespace: all[`${KUBELET}pod.namespace`],
    readOnly: all[`${KUBELET}readwrite`] === 'ro',
    fsGroup,
    kind: mountedKind(volume.location),
    ...volume,
  };
}

function parseJson(json: string): Record<string, string> {
  limitLength('the volume with its options and Secret', json, MAX_JSON_BYTES);
  try {
    return z.record(z.string(), z.string()).parse(JSON.parse(json));
  } catch {
    // The parsers' own messages quote the text, which holds the Secret.
    throw new Problem('invalid', 'the options of the mount call are not a JSON object of strings');
  }
}
