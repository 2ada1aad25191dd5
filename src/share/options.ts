import { Problem } from '../base/errors.ts';
import { limitLength, quote, suggest } from '../base/text.ts';
import type { MountAttribute, MountParameter } from '../linux/mount.ts';
import type { Account } from './credentials.ts';
import {
  FROM_NFS,
  olderSpellings,
  opposites,
  optionAliases,
  optionRules,
  OWN_MOUNT,
  type Destination,
  type OptionRule,
} from './option-table.ts';

export type VolumeType = 'image' | 'directory';

/** One list of mount options, sorted into its layers. */
export interface MountOptions {
  connection: MountParameter[];
  share: MountParameter[];
  filesystem: MountParameter[];
  attributes: MountAttribute[];
  root: { uid?: number; gid?: number; mode?: number };
  account: Account;
  /** Those that would have an effect on a plain mount and have none on this volume, with the reason. */
  dropped: [option: string, reason: string][];
  /** The list in its usual spelling, which parses to the same mount. */
  text: string;
}

type TypedOption = [name: string, value: string | undefined];

const MAX_TEXT_BYTES = 4096;
const MAX_OPTIONS = 64;
// With these a plain mount takes no notice of dir_mode when it decides who may write.
const OVERRULE_MODE = ['noperm', 'cifsacl', 'modefromsid'];

/** Each entry may hold several options between commas. Of two with one name, and of two opposites, the later wins. */
export function parseMountOptions(entries: string[], volumeType: VolumeType): MountOptions {
  const options = readOptions(entries.join(',')).map((word) => readOption(word, volumeType));
  const isHarmless = (option: MountParameter): boolean =>
    typeof destinationOf(option, volumeType) === 'string';
  const sorted: MountOptions = {
    connection: [],
    share: [],
    filesystem: [],
    attributes: [],
    root: {},
    account: {},
    dropped: [],
    // This goes into the PV, which must not show an option that would harm the volume as if it applied.
    text: formatOptions(options.filter(isHarmless)),
  };
  for (const option of options) {
    const [name, value] = option;
    const destination = destinationOf(option, volumeType);
    if (typeof destination === 'object' && 'dropped' in destination)
      sorted.dropped.push([formatOptions([option]), destination.dropped]);
    if (destination === 'ignored' && optionRules.get(name)?.directory === 'share')
      sorted.dropped.push([formatOptions([option]), OWN_MOUNT]);
    if (destination === 'connection' || destination === 'share' || destination === 'filesystem')
      sorted[destination].push(option);
    if (destination === 'attribute' && name !== 'relatime') sorted.attributes.push(name as MountAttribute);
    if (destination === 'account') sorted.account[name as keyof Account] = String(value);
    if (destination === 'root' && name === 'dir_mode') sorted.root.mode = parseInt(String(value), 8);
    else if (destination === 'root') sorted.root[name as 'uid' | 'gid'] = Number(value);
  }
  if (options.some(([name]) => OVERRULE_MODE.includes(name))) delete sorted.root.mode;
  return sorted;
}

/** One sentence about all that was dropped, or undefined. */
export function describeDropped({ dropped }: MountOptions): string | undefined {
  const reasons = [...new Set(dropped.map(([, reason]) => reason))];
  const parts = reasons.map(
    (reason) =>
      `${dropped.flatMap(([option, why]) => (why === reason ? [option] : [])).join(', ')} (${reason})`,
  );
  return parts.length > 0
    ? `this image volume does without the mount options ${parts.join('; ')}`
    : undefined;
}

export function formatOptions(options: MountParameter[]): string {
  return options
    .map(([name, value]) => (value === true ? name : `${name}=${value.includes(',') ? `"${value}"` : value}`))
    .join(',');
}

export function valueOf(options: MountParameter[], name: string): string | true | undefined {
  return options.findLast(([candidate]) => candidate === name)?.[1];
}

export function wantsProjects({ filesystem }: MountOptions): boolean {
  return valueOf(filesystem, 'prjquota') !== undefined;
}

/** Refuses the options of one filesystem on the other. */
export function checkFilesystemOptions(options: MountOptions, driver: 'ext4' | 'xfs'): void {
  for (const [name] of options.filesystem) {
    const only = optionRules.get(name)?.only ?? driver;
    if (only !== driver)
      throw new Problem(
        'invalid',
        `mount option "${name}" is for ${only}, and this volume is ${driver}: remove it`,
      );
  }
}

/** The options that count, each as its name and the text of its value. */
function readOptions(text: string): TypedOption[] {
  limitLength('mountOptions', text, MAX_TEXT_BYTES);
  // Before all else: the pieces of a password with commas would be shown as unknown options.
  if (/(^|[\s,"'])(pass\w*\s*=(?!\s*(""|'')?\s*$)|user(name)?\s*=[^,]*%)/i.test(text)) {
    throw new Problem('invalid', 'mountOptions contains a password: remove it, and put it in the Secret');
  }
  const words = (text.match(/(?:"[^"]*"|[^,\n])+/g) ?? []).map((word) => word.trim()).filter(Boolean);
  if (words.length > MAX_OPTIONS) {
    throw new Problem('invalid', `mountOptions has ${words.length} options: the limit is ${MAX_OPTIONS}`);
  }
  const options = new Map<string, TypedOption>();
  // x-… and comment= are notes for systemd and the like, carried over from an fstab. A guest's password is empty.
  for (const word of words.filter((candidate) => !/^(x-|comment=|pass\w*\s*=)/i.test(candidate))) {
    const option = splitOption(olderSpellings.get(word.toLowerCase()) ?? word);
    const key = opposites.find((group) => group.includes(option[0]))?.[0] ?? option[0];
    options.delete(key);
    options.set(key, option);
  }
  return [...options.values()];
}

function splitOption(word: string): TypedOption {
  const [typedName = '', ...rest] = word.split('=');
  const lowered = typedName.trim().toLowerCase();
  const name = optionAliases.get(lowered) ?? lowered;
  if (!optionRules.has(name)) {
    const known = [...optionRules].filter(([, { directory, image }]) =>
      [directory, image].some((to) => typeof to === 'string'),
    );
    const advice =
      suggest(
        name,
        known.map(([candidate]) => candidate),
      ) || ' Remove it.';
    throw new Problem('invalid', `unknown mount option ${quote(typedName.split(/\s/)[0] ?? '')}.${advice}`);
  }
  const value = rest
    .join('=')
    .trim()
    .replace(/^"(.*)"$/s, '$1');
  return [name, rest.length > 0 ? value : undefined];
}

function readOption([name, typed]: TypedOption, volumeType: VolumeType): MountParameter {
  const rule = optionRules.get(name) as OptionRule;
  const refuseBy = (destination: Destination | undefined, option: string): void => {
    if (typeof destination === 'object' && 'refused' in destination)
      throw refusal(option, destination.refused);
  };
  refuseBy(rule[volumeType], name);
  if (/^(vers=4(\.\d)?|sec=sys)$/.test(`${name}=${typed}`)) throw refusal(`${name}=${typed}`, FROM_NFS);
  const option: MountParameter = [name, readValue(name, rule, typed)];
  refuseBy(destinationOf(option, volumeType), formatOptions([option]));
  return option;
}

function destinationOf([name, value]: MountParameter, volumeType: VolumeType): Destination | undefined {
  const rule = optionRules.get(name);
  return (volumeType === 'image' && rule?.valuesOnImage?.[String(value)]) || rule?.[volumeType];
}

function readValue(name: string, rule: OptionRule, typed: string | undefined): string | true {
  if (typed === undefined && (!rule.value || rule.isFlagToo)) return true;
  if (!rule.value) {
    throw new Problem('invalid', `mount option "${name}" takes no value: write just ${name}`);
  }
  const value = [typed, typed?.toLowerCase()].find(
    (text) => text !== undefined && !text.includes('"') && rule.value?.pattern.test(text),
  );
  if (value === undefined) {
    throw new Problem(
      'invalid',
      `mount option "${name}" is ${quote(typed ?? '')}: it takes ${rule.value.hint}`,
    );
  }
  // The kernel reads 775 as decimal and 0100 as octal, whatever the option.
  if (name.endsWith('_mode')) return `0${parseInt(value, 8).toString(8).padStart(3, '0')}`;
  if (/^\d+$/.test(value) && rule.image !== 'account') return value.replace(/^0+(?=\d)/, '');
  // Linux has dropped NTLMv1, and every server that took it takes NTLMSSP.
  return name === 'sec' ? value.replace(/^ntlm(i?)$/, 'ntlmssp$1') : value;
}

function refusal(option: string, reason: string): Problem {
  return new Problem('invalid', `mount option "${option}" is refused: ${reason}. Remove it.`);
}
