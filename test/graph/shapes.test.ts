import { describe, expect, it } from 'vitest';
import { END, GraphBuilder } from '../../graph/builder.js';
import { modelOf } from '../../graph/edit.js';
import type { Value } from '../../graph/model.js';
import { isStatic, sameDims } from '../../graph/shapes/dims.js';
import { writeModel } from '../../graph/onnx/write.js';
import { Random } from '../support/random.js';
import { runOnStock } from '../support/run.js';

const pair = (r: Random, low, high) => [r.int(low, high), r.int(low, high)];
const window = (r: Random) => ({ strides: pair(r, 1, 3), pads: [...pair(r, 0, 1), ...pair(r, 0, 1)] });

/** Each takes x of shape [2, 4, 6 to 12, 6 to 12]. */
const expressions: Record<string, (g: GraphBuilder, x: Value, r: Random) => Value> = {
  Conv: (g, x, r) => g.op('Conv', [x, g.filled([3, 4, 2, 3], 1)], { ...window(r), dilations: pair(r, 1, 2) }),
  'Conv, SAME': (g, x, r) =>
    g.op('Conv', [x, g.filled([3, 4, 2, 3], 1)], { strides: pair(r, 1, 3), auto_pad: 'SAME_UPPER' }),
  ConvTranspose: (g, x, r) =>
    g.op('ConvTranspose', [x, g.filled([4, 3, 2, 3], 1)], { ...window(r), group: 2 }),
  MaxPool: (g, x, r) =>
    g.op('MaxPool', [x], { ...window(r), kernel_shape: pair(r, 2, 3), ceil_mode: r.int(0, 1) }),
  Resize: (g, x, r) => g.op('Resize', [x, undefined, g.vector([1, 1, r.uniform(0.5, 2), 2])]),
  Slice: (g, x, r) =>
    g.slice(x, pair(r, -14, 14), [r.int(-14, 14), END], [2, -1], [r.pick([-2, -1, 1, 3]), 1]),
  Split: (g, x) => g.ops('Split', [x], { axis: 3, num_outputs: 2 }, { outputs: 2 })[1],
  Pad: (g, x, r) =>
    g.op('Pad', [x, g.ints([...pair(r, -1, 2), ...pair(r, -1, 2)]), undefined, g.ints([-1, 1])]),
  Reshape: (g, x) => g.reshape(x, [0, -1, 2, g.op('Shape', [x], { start: -1 })]),
  Reduce: (g, x, r) => g.sum(x, [r.int(-4, -3), r.int(2, 3)], r.pick([true, false])),
  MatMul: (g, x) => g.op('MatMul', [g.transpose(x, [0, 2, 3, 1]), g.filled([5, 1, 1, 4, 3], 1)]),
  Gather: (g, x, r) => g.gather(x, g.filled([3, 2], 0, 'int64'), r.int(-4, 3)),
  'Unsqueeze and Tile': (g, x) => g.op('Tile', [g.unsqueeze(x, [-1, 1]), g.ints([1, 2, 1, 3, 1, 2])]),
  'Flatten and Concat': (g, x, r) => g.op('Flatten', [g.concat([x, x], -2)], { axis: r.int(-3, 4) }),
};

describe('shape inference', () => {
  it.each(Object.keys(expressions))('agrees with onnxruntime on %s', async (name) => {
    const random = new Random(7);
    for (let trial = 0; trial < 12; trial++) {
      const x = random.tensor([2, 4, ...pair(random, 6, 12)]);
      const g = new GraphBuilder();
      const y = expressions[name](g, g.input('x', x), random);
      expect(isStatic(y.dims)).toBe(true);
      g.output({ name: y.name, type: y.type });
      expect(y.dims).toEqual((await runOnStock(writeModel(modelOf(g.graph)), { x }))[y.name].dims);
    }
  });

  it('sees that two branches have the same open size', () => {
    const g = new GraphBuilder();
    const x = g.input('x', { type: 'float32', dims: ['N', 4, 'H', null] });
    const conv = (k, stride) =>
      g.op('Conv', [x, g.filled([4, 4, k, k], 1)], {
        strides: [stride, stride],
        pads: Array(4).fill((k - 1) / 2),
      });
    expect(sameDims(conv(3, 1).dims, x.dims)).toBe(true);
    expect(sameDims(conv(3, 2).dims, conv(1, 2).dims)).toBe(true);
    expect(sameDims(conv(3, 2).dims, x.dims)).toBe(false);
    expect(g.reshape(g.reshape(x, [-1]), [-1, g.shape(x, 1)]).dims).not.toContain(null);
  });

  it('names the node whose shapes do not fit', () => {
    const g = new GraphBuilder();
    const [a, b] = [2, 3].map((size) => g.filled([size], 0));
    expect(() => g.scope('merge', () => g.add(a, b))).toThrow(/merge\/Add.*\[2\] and \[3\] do not broadcast/);
    expect(() => g.op('Conv', [a])).toThrow(/missing or malformed inputs/);
  });
});
