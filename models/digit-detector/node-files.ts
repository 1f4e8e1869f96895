import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import type { Conversion } from '../../converters/convert.js';
import { splitDigits, type DigitSets } from './digits.js';
import { convertDetector } from './recipe.js';

export function loadDigits(): DigitSets {
  const mnist = createRequire(import.meta.url)('mnist') as { raw: number[] }[];
  return splitDigits(mnist.map(({ raw }) => raw));
}

export function loadDetector(): Conversion {
  const [graph, weights] = ['graph.pbtxt', 'weights.pkl'].map((name) =>
    readFileSync(new URL(name, import.meta.url)),
  );
  return convertDetector(graph, weights);
}
