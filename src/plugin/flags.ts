import { Problem } from '../base/errors.ts';

/** Takes each use of an option out of `words`, and gives its last value. The other words are another program's to read. */
export function takeOption(words: string[], long: string, short?: string): string | undefined {
  let value: string | undefined;
  for (let index = 0; index < words.length && words[index] !== '--';) {
    const word = words[index] ?? '';
    const prefix = [`${long}=`, ...(short ? [`${short}=`, short] : [])].find((one) => word.startsWith(one));
    if (word === long || word === short) value = words.splice(index, 2)[1] ?? '';
    else if (prefix) value = words.splice(index, 1)[0]?.slice(prefix.length);
    else index++;
    if (value === '') throw new Problem('invalid', `${long} has no value: give it one, or leave it out`);
  }
  return value;
}
