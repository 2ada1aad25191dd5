import { Problem } from '../base/errors.ts';
import { limitLength, quote, suggest } from '../base/text.ts';
import type { MountAttribute, MountParameter } from '../linux/mount.ts';
import type { Account } from './credentials.ts';
import { olderSpellings, optionAliases, optionRules, type OptionRule } from './option-table.ts';

export type VolumeType = 'image' | 'directory';

/** One list of mount options, sorted into its layers. */
export interface MountOptions {
  connection: MountParameter[];
  share: MountParameter[];
  filesystem: MountParameter[];
  attributes: MountAttribute[];
  root: { uid?: number; gid?: number; mode?: number };
  account: Account;
  /** The whole list in its usual spelling, which parses to the same. */
  text: string;
}

const MAX_TEXT_BYTES = 4096;
const MAX_OPTIONS = 64;
const ATIME = ['noatime', 'relatime', 'strictatime'];

/** Each entry may hold several options between commas. Of two with one name, the later wins. */
export function parseMountOptions(entries: string[], volumeType: VolumeType): MountOptions {
  const options = readOptions(entries.join(','), volumeType);
  const sorted: MountOptions = {
    connection: [],
    share: [],
    filesystem: [],
    attributes: [],
    root: {},
    account: {},
    text: formatOptions(options),
  };
  for (const option of options) {
    const [name, value] = option;
    const destination = optionRules.get(name)?.[volumeType];
    if (destination === 'connection' || destination === 'share' || destination === 'filesystem')
      sorted[destination].push(option);
    if (destination === 'attribute' && name !== 'relatime') sorted.attributes.push(name as MountAttribute);
    if (destination === 'account') sorted.account[name as keyof Account] = String(value);
    if (destination === 'root' && name === 'dir_mode') sorted.root.mode = parseInt(String(value), 8);
    else if (destination === 'root') sorted.root[name as 'uid' | 'gid'] = Number(value);
  }
  return sorted;
}

export function formatOptions(options: MountParameter[]): string {
  return options
    .map(([name, value]) => (value === true ? name : `${name}=${value.includes(',') ? `"${value}"` : value}`))
    .join(',');
}

export function valueOf(options: MountParameter[], name: string): string | true | undefined {
  return options.findLast(([candidate]) => candidate === name)?.[1];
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

function readOptions(text: string, volumeType: VolumeType): MountParameter[] {
  limitLength('mountOptions', text, MAX_TEXT_BYTES);
  // Before all else: the pieces of a password with commas would be shown as unknown options.
  if (/(^|[\s,"'])(pass\w*\s*=|user(name)?\s*=[^,]*%)/i.test(text)) {
    throw new Problem('invalid', 'mountOptions contains a password: remove it, and put it in the Secret');
  }
  const words = (text.match(/(?:"[^"]*"|[^,\n])+/g) ?? []).map((word) => word.trim()).filter(Boolean);
  if (words.length > MAX_OPTIONS) {
    throw new Problem('invalid', `mountOptions has ${words.length} options: the limit is ${MAX_OPTIONS}`);
  }
  const options = new Map<string, MountParameter>();
  // x-… and comment= are notes for systemd and the like, carried over from an fstab.
  for (const word of words.filter((candidate) => !/^(x-|comment=)/i.test(candidate))) {
    const option = readOption(olderSpellings.get(word.toLowerCase()) ?? word, volumeType);
    const key = ATIME.includes(option[0]) ? 'atime mode' : option[0];
    options.delete(key);
    options.set(key, option);
  }
  return [...options.values()];
}

function readOption(word: string, volumeType: VolumeType): MountParameter {
  const [typedName = '', ...rest] = word.split('=');
  const lowered = typedName.trim().toLowerCase();
  const name = optionAliases.get(lowered) ?? lowered;
  const rule = optionRules.get(name);
  if (!rule) {
    const advice = suggest(name, [...optionRules.keys()]) || ' Remove it.';
    throw new Problem('invalid', `unknown mount option ${quote(typedName.split(/\s/)[0] ?? '')}.${advice}`);
  }
  const destination = rule[volumeType];
  if (typeof destination === 'object') throw refusal(name, destination.refused);

  const value = readValue(
    name,
    rule,
    rest.length > 0
      ? rest
          .join('=')
          .trim()
          .replace(/^"(.*)"$/s, '$1')
      : undefined,
  );
  const unsafe = volumeType === 'image' && value !== true && rule.unsafeOnImage?.[value];
  if (unsafe) throw refusal(`${name}=${value}`, unsafe);
  return [name, value];
}

function readValue(name: string, rule: OptionRule, typed: string | undefined): string | true {
  if (!rule.value) {
    if (typed === undefined) return true;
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
