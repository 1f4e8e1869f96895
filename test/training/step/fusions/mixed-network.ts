import { trainingBatchNorm } from '../../../../custom-ops/layers/blocks.js';
import type { AttributeInputs } from '../../../../graph/attributes.js';
import type { Value } from '../../../../graph/model.js';
import { elementCount } from '../../../../graph/tensor/tensor.js';
import { Random } from '../../../support/random.js';
import { buildModel, CLASSES } from '../../models.js';

/** Layers that fuse, beside layers of the same kinds that must not. */
export const MIXED_NETWORK = buildModel((g) => {
  const random = new Random(1);
  const weight = (name: string, dims: number[], mean = 0) =>
    g.initializer(
      name,
      random.tensor(dims, 'float32', () => random.normal(mean, 0.15)),
    );
  const conv = (x: Value, name: string, dims: number[], attributes: AttributeInputs) =>
    g.op('Conv', [x, weight(name, dims)], attributes);
  const norm = (x: Value, name: string) => {
    const [scale, variance] = ['scale', 'variance'].map((part) => weight(`${name}.${part}`, [16], 1));
    const [bias, mean] = ['bias', 'mean'].map((part) => weight(`${name}.${part}`, [16]));
    const options = { axis: 1, epsilon: 1e-5, momentum: 0.9, synchronize: true };
    const [y, ...next] = trainingBatchNorm(g, x, { scale, bias, mean, variance }, options);
    ['mean', 'variance'].forEach((part, i) => g.output(next[i], `${name}.${part}_next`));
    return y;
  };
  const pads = [1, 1, 1, 1];
  const x = g.input('x', { type: 'float32', dims: ['N', 2, 'H', 'W'] });
  const stem = g.relu(norm(conv(x, 'stem', [16, 2, 3, 3], { pads }), 'first'));
  const pooled = g.op('MaxPool', [stem], { kernel_shape: [3, 3], strides: [2, 2], pads });
  const halved = g.op('Conv', [pooled, weight('halve', [16, 16, 3, 3]), weight('bias', [16])], {
    pads,
    strides: [2, 2],
  });
  const inner = g.relu(norm(conv(halved, 'inner', [16, 8, 3, 3], { pads, group: 2 }), 'second'));
  const shared = norm(conv(inner, 'same', [16, 16, 2, 2], { auto_pad: 'SAME_UPPER' }), 'third');
  const joined = g.add(g.relu(shared), conv(shared, 'depthwise', [16, 1, 3, 3], { pads, group: 16 }));
  const grown = g.op('ConvTranspose', [joined, weight('grow', [16, 8, 3, 3]), weight('grow.bias', [8])], {
    pads,
    strides: [2, 2],
    output_padding: [1, 0],
  });
  const smooth = g.op('AveragePool', [grown], { kernel_shape: [3, 2], strides: [1, 2], pads });
  const peaks = g.op('MaxPool', [smooth], { kernel_shape: [2, 2], auto_pad: 'SAME_LOWER' });
  const mixed = conv(peaks, 'pointwise', [16, 8, 1, 1], {});
  g.output(g.op('MatMul', [g.mean(mixed, [2, 3]), weight('head', [16, CLASSES])]), 'logits');
});

/** Samples `from` to `to` of one seeded batch. */
export function samples(from: number, to: number) {
  const random = new Random(2);
  const batch = {
    x: random.tensor([6, 2, 11, 9]),
    labels: random.tensor([6], 'int64', () => random.int(0, CLASSES - 1)),
  };
  const parts = Object.entries(batch).map(([name, { type, dims, data }]) => {
    const size = elementCount(dims.slice(1));
    return [name, { type, dims: dims.with(0, to - from), data: data.slice(from * size, to * size) }];
  });
  return Object.fromEntries(parts);
}
