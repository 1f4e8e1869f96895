import { InputError, messageOf, quote } from '../../../graph/errors.js';
import { readYaml } from '../../../graph/files/yaml.js';
import { BOOLEAN, checkValue, OBJECT, required } from '../../../graph/option-checks.js';
import { Setting, SETTINGS } from './settings.js';

type Values<T> = T extends Setting<infer Value> ? Value : { readonly [Key in keyof T]: Values<T[Key]> };

/** A SeetaDet config, with a value for every key. */
export type Config = Values<typeof SETTINGS>;

type Section = { [key: string]: Section | Setting<unknown> };

const OPENS_SECTION = new RegExp(`^ *["']?(${Object.keys(SETTINGS).join('|')})["']? *:`, 'm');
const MOST_LISTED = 20;

/** Protobuf's text has no field in capitals. */
export function isConfig(text: string): boolean {
  return OPENS_SECTION.test(text);
}

/** PyYAML reads these words as true and false too. */
function asBoolean(value: unknown): unknown {
  return typeof value === 'string' && /^(yes|on|no|off)$/i.test(value) ? /^(yes|on)$/i.test(value) : value;
}

function merge(
  rule: Section | Setting<unknown>,
  given: unknown,
  path: string[],
  problems: string[],
): unknown {
  const label = path.join('.') || 'The config';
  const isSetting = rule instanceof Setting;
  const value = isSetting && rule.check === BOOLEAN ? asBoolean(given) : given;
  try {
    checkValue(label, value, isSetting ? rule.check : OBJECT);
  } catch (error) {
    return void problems.push(messageOf(error));
  }
  if (isSetting) return value ?? rule.fallback;
  const section = new Map(Object.entries(value ?? {}));
  for (const key of section.keys()) {
    if (Object.hasOwn(rule, key)) continue;
    problems.push(
      `There is no key ${quote([...path, key].join('.'))}. ${label} takes ${Object.keys(rule).join(', ')}.`,
    );
  }
  return Object.fromEntries(
    Object.entries(rule).map(([key, inner]) => [
      key,
      merge(inner, section.get(key), [...path, key], problems),
    ]),
  );
}

/** Lays a config's YAML over SeetaDet's defaults, or says all that is wrong with its keys and their types. */
export function readConfig(text: string): Config {
  const problems: string[] = [];
  const config = merge(SETTINGS, readYaml(text), [], problems) as Config;
  if (problems.length > 0) {
    const more = problems.length > MOST_LISTED ? [`... and ${problems.length - MOST_LISTED} more.`] : [];
    throw new InputError(
      ['This is not a config that SeetaDet takes:', ...problems.slice(0, MOST_LISTED), ...more].join('\n  '),
    );
  }
  checkValue('MODEL.TYPE', config.MODEL.TYPE, required(SETTINGS.MODEL.TYPE.check));
  if (config.MODEL.CLASSES.length < 2)
    throw new InputError("MODEL.CLASSES must list '__background__', and then at least one class.");
  return config;
}
