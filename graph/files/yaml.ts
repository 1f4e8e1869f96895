import { parseDocument } from 'yaml';
import { InputError, messageOf, printable } from '../errors.js';
import { textOf } from './encoding.js';
import { checkLimit } from './limits.js';

/** Bounds what aliases can multiply a small file into. */
const MOST_ALIASES = 100;

/** An alias may hold itself, which this meets as endless nesting. */
function checkNesting(value: unknown, depth: number): void {
  if (typeof value !== 'object' || value === null) return;
  checkLimit('nesting', depth);
  for (const inner of Object.values(value)) checkNesting(inner, depth + 1);
}

/**
 * One YAML document as plain data. A tag such as `!!python/tuple` builds nothing, and of a repeated key the last
 * counts, as in PyYAML. `asText` leaves every scalar as it is spelled, so that the name `007` is no number.
 */
export function readYaml(file: string | Uint8Array, { asText = false }: { asText?: boolean } = {}): unknown {
  checkLimit('yamlBytes', file.length);
  const text = textOf(file).replace(/\r\n?/g, '\n');
  let value: unknown;
  try {
    const document = parseDocument(text, {
      schema: asText ? 'failsafe' : 'core',
      resolveKnownTags: false,
      merge: true,
      uniqueKeys: false,
      logLevel: 'error',
    });
    if (document.errors.length > 0) throw document.errors[0];
    value = document.toJS({ maxAliasCount: MOST_ALIASES });
  } catch (cause) {
    const reason = messageOf(cause).split('\n')[0].replace(/:$/, '');
    throw new InputError(`This cannot be read as YAML: ${printable(reason)}.`, { cause });
  }
  checkNesting(value, 1);
  return value;
}
