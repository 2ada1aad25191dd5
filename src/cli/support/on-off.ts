import { Option } from 'commander';

/** A feature that is on unless it is turned off. */
export function onOffOption(name: string, description: string): Option {
  return new Option(`--${name} <on|off>`, description).choices(['on', 'off']).default('on');
}
