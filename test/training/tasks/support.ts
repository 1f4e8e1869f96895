// Models whose scores can be worked out by hand, and data for them.
import { expect } from 'vitest';
import type { Annotation, SegmentationDataset } from '../../../data/dataset.js';
import { pictureOf } from '../../../data/pictures/picture.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Dim, Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { Predictor, type FitOptions, type TrainerOptions } from '../../../node.js';
import { COLORS, painted } from '../../support/pictures.js';
import { Random } from '../../support/random.js';
import { buildModel, withTrainer } from '../models.js';

export const floats = (dims: number[], ...values: number[]) => tensorOf('float32', dims, values);
export const near = (values: readonly number[], digits = 5) =>
  values.map((value) => expect.closeTo(value, digits));
export const sigmoid = (logit: number) => 1 / (1 + Math.exp(-logit));
export const mean = (values: readonly number[]) => values.reduce((sum, value) => sum + value) / values.length;
export const crossEntropy = (logits: readonly number[], label: number) =>
  Math.log(logits.reduce((sum, logit) => sum + Math.exp(logit), 0)) - logits[label];

const IDENTITY = [1, 0, 0, 0, 1, 0, 0, 0, 1];
type Ending = (g: GraphBuilder, logits: Value) => unknown;

function withLogits(dims: Dim[], scores: (g: GraphBuilder, x: Value) => Value, end?: Ending): Uint8Array {
  return buildModel((g) => {
    const logits = g.op(
      'Identity',
      [scores(g, g.input('x', { type: 'float32', dims }))],
      {},
      { outputs: ['logits'] },
    );
    if (end) end(g, logits);
    else g.output(logits);
  });
}

const linear = (g: GraphBuilder, x: Value) =>
  g.op('MatMul', [x, g.initializer('w', floats([3, 3], ...IDENTITY))]);

/** Its three logits are its input. */
export const rowModel = (end?: Ending, batch: Dim = 'N') => withLogits([batch, 3], linear, end);

/** Its three logits are the picture's mean red, green and blue, from 0 to 1. */
export const colorModel = (end?: Ending) =>
  withLogits(['N', 3, 'H', 'W'], (g, x) => linear(g, g.op('Flatten', [g.op('GlobalAveragePool', [x])])), end);

/** Its logits are the red, green and blue of every `stride`-th pixel. */
export const pixelModel = (end?: Ending, stride = 1) =>
  withLogits(
    ['N', 3, 'H', 'W'],
    (g, x) =>
      g.op('Conv', [x, g.initializer('w', floats([3, 3, 1, 1], ...IDENTITY))], { strides: [stride, stride] }),
    end,
  );

export const flat = (...color: number[]) => pictureOf({ width: 1, height: 1, data: Uint8Array.from(color) });

/** Each digit is a pixel in pure red, green or blue. */
export function pictureFrom(rows: readonly string[]) {
  const data = Uint8Array.from(
    [...rows.join('')].flatMap((digit) => range(0, 3).map((c) => (c === +digit ? 255 : 0))),
  );
  return pictureOf({ width: rows[0].length, height: rows.length, data });
}

/** Each digit is a label, and a dot is ignored. */
export function maskFrom(rows: readonly string[]) {
  const data = Uint8Array.from(rows.join(''), (digit) => (digit === '.' ? 255 : +digit));
  return { name: 'mask.png', read: async () => ({ width: rows[0].length, height: rows.length, data }) };
}

export function masksOf(pairs: [string[], string[]][], classes = COLORS): SegmentationDataset {
  const samples = pairs.map(([picture, mask]) => ({ picture: pictureFrom(picture), mask: maskFrom(mask) }));
  return { kind: 'masks', name: 'masks', classes, samples };
}

/** A green or a blue block on a dark ground, with an ignored line along its top. */
export function blockMasks(count: number, seed: number, [width, height] = [64, 64]): SegmentationDataset {
  const random = new Random(seed);
  const samples = range(0, count).map((index) => {
    const [x, y] = [random.int(0, width / 2 - 4), random.int(0, height / 2 - 4)];
    const object: Annotation = { label: 1 + (index % 2), box: [x, y, x + width / 2, y + height / 2] };
    const data = new Uint8Array(width * height);
    for (const row of range(y, y + height / 2))
      data.fill(row === y ? 255 : object.label, row * width + x, row * width + x + width / 2);
    const mask = { name: `${index}.png`, read: async () => ({ width, height, data }) };
    return { picture: painted(width, height, [object], random), mask };
  });
  return { kind: 'masks', name: 'blocks', classes: ['background', 'green', 'blue'], samples };
}

export async function withPredictor<T>(
  model: Uint8Array,
  options: Parameters<typeof Predictor.create>[1],
  use: (predictor: Predictor) => Promise<T>,
): Promise<T> {
  const predictor = await Predictor.create(model, { intraOpNumThreads: 1, ...options });
  try {
    return await use(predictor);
  } finally {
    await predictor.release();
  }
}

/** Each step's losses, on `options.data`. */
export function stepLosses(model: Uint8Array, options: TrainerOptions, run: FitOptions) {
  return withTrainer(model, options, async (trainer) => {
    const all: Record<string, number>[] = [];
    await trainer.fit(options.data!, { ...run, onStep: ({ losses }) => void all.push(losses) });
    return all;
  });
}
