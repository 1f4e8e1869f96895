// A small classifier whose weights pass for trained ones.
import { Random } from '../../support/random.js';
import { buildModel } from '../models.js';

/** Signs, in columns of one size or of two, with the root mean square `scale`. */
function filter(random: Random, dims: number[], scale: number, isTrained: boolean) {
  let at = 0;
  const size = () => (isTrained ? Math.sqrt(at++ % 2 ? 1.9 : 0.1) : 1);
  return random.tensor(dims, 'float32', () => random.pick([-scale, scale]) * size());
}

/** A stem too small to judge, convolutions with their norms folded, and a head for five classes. */
export function folded({
  isTrained = true,
  scales = [2 ** -3, 2 ** -7],
  producer = 'pytorch',
  seed = 1,
  hasNorms = false,
} = {}) {
  const random = new Random(seed);
  return buildModel((g) => {
    const pads = [1, 1, 1, 1];
    let x = g.input('x', { type: 'float32', dims: ['N', 3, 8, 8] });
    x = g.op('Conv', [x, g.initializer('stem', filter(random, [32, 3, 3, 3], 0.25, false))], { pads });
    scales.forEach((scale, i) => {
      const weight = g.initializer(`w${i}`, filter(random, [32, 32, 3, 3], scale, isTrained));
      const bias = g.initializer(`b${i}`, filter(random, [32], i ? 0.5 : 1e-6, false));
      x = g.op('Conv', [g.op('Relu', [x]), weight, bias], { pads });
      if (!hasNorms) return;
      const norm = ['scale', 'shift', 'mean', 'variance'].map((name) =>
        g.initializer(
          `${name}${i}`,
          random.tensor([32], 'float32', () => random.uniform(1, 2)),
        ),
      );
      x = g.op('BatchNormalization', [x, ...norm]);
    });
    const features = g.op('Flatten', [g.op('GlobalAveragePool', [x])]);
    g.output(
      g.op('MatMul', [features, g.initializer('head', filter(random, [32, 5], 0.1, false))]),
      'logits',
    );
  }, producer);
}
