import { createRequire } from 'node:module';
import { splitDigits, type DigitSets } from './digits.js';

export function loadDigits(): DigitSets {
  const mnist = createRequire(import.meta.url)('mnist') as { raw: number[] }[];
  return splitDigits(mnist.map(({ raw }) => raw));
}
