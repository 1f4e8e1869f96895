import { InputError } from '../errors.js';

const MiB = 2 ** 20;

/** What a file may hold: far above real models, and low enough that a bad file cannot exhaust the heap. */
const LIMITS = {
  graphBytes: { most: 64 * MiB, of: 'bytes of graph' },
  headerBytes: { most: 64 * MiB, of: 'bytes of names and header' },
  unpackedBytes: { most: 16384 * MiB, of: 'bytes once unpacked' },
  tensorBytes: { most: 4096 * MiB - 1, of: 'bytes in one tensor' },
  nameBytes: { most: MiB, of: 'bytes in one name' },
  yamlBytes: { most: MiB, of: 'bytes of YAML' },
  textBytes: { most: 511 * MiB, of: 'bytes of text' },
  xmlBytes: { most: 16 * MiB, of: 'bytes of XML' },
  fields: { most: 4_000_000, of: 'fields' },
  instructions: { most: 5_000_000, of: 'pickle instructions' },
  entries: { most: 1_000_000, of: 'entries' },
  nesting: { most: 64, of: 'levels of nesting' },
  pixels: { most: 2 ** 28, of: 'pixels' },
  rank: { most: 32, of: 'axes in one tensor' },
} as const;

export type Limit = keyof typeof LIMITS;

export function checkLimit(limit: Limit, amount: number): void {
  const { most, of } = LIMITS[limit];
  if (amount > most) {
    throw new InputError(`The file has more than ${most.toLocaleString('en')} ${of}, which is the limit.`);
  }
}
