// The values of the step's own ops are tested in test/training/step/fusions/. Here they get what no rule gives them.
import { describe, expect, it } from 'vitest';
import { ALL_OPS, attachFunctions, builderFor } from '../../../custom-ops/definitions/index.js';
import { createSession } from '../../../custom-ops/node/index.js';
import { modelOf } from '../../../graph/edit.js';
import { writeModel } from '../../../graph/onnx/write.js';
import { tensorOf, zeros } from '../../../graph/tensor/tensor.js';
import { runOnce } from '../../support/run.js';
import { requiresKernels } from './run.js';

const USUAL = {
  ...{ kernel_shape: [2, 2], strides: [1, 1], dilations: [1, 1], pads: [0, 0, 0, 0], ranks: [] },
  ...{ group: 1, num_groups: 2, axis: -1, program: [1, -1, -2, -1], perm: [1, 0] },
};

/** A list is a shape of zeros. */
function run(name: string, given, changes) {
  const {
    domain,
    attributes: kinds,
    outputs,
  } = ALL_OPS.find(({ definition }) => definition.name === name).definition;
  const feeds = Object.fromEntries(
    given.map((input, i) => [`x${i}`, Array.isArray(input) ? zeros('float32', input) : input]),
  );
  const g = builderFor();
  const inputs = Object.entries<{ type }>(feeds).map(([key, { type }]) => g.input(key, { type }));
  const attributes = Object.entries(kinds).map(([key, kind]) => [
    key,
    { kind, value: changes[key] ?? USUAL[key] ?? 0 },
  ]);
  const types = outputs.map(() => ({ type: 'float32' }) as const);
  for (const y of g.ops(name, inputs, Object.fromEntries(attributes), {
    domain,
    name: 'node',
    outputs: outputs.length,
    types,
  }))
    g.output(y);
  return runOnce(
    createSession(writeModel(attachFunctions(modelOf(g.graph))), { logSeverityLevel: 4 }),
    feeds,
  );
}

const ints = (dims: number[], ...values: number[]) => tensorOf('int64', dims, values);
const [x, w, y, pooled, shape] = [
  [2, 5, 5, 4],
  [6, 4, 2, 2],
  [2, 4, 4, 6],
  [2, 4, 4, 4],
  ints([4], 2, 5, 5, 4),
];
const norm = [x, [4], [4], [4], [4]];
const band = [ints([1, 2], 0, 4), [1, 2]];

describe("the step's kernels", () => {
  requiresKernels();

  it.each<[string, string, unknown[], object?]>([
    ['NhwcConv', 'w of shape [6, 3, 2, 2] does not suit 4 channels', [x, [6, 3, 2, 2]]],
    ['NhwcConv', 'group 4 does not divide', [x, [6, 1, 2, 2]], { group: 4 }],
    ['NhwcConv', 'addend must have shape [6]', [x, w, [5]]],
    ['NhwcConv', 'must have rank 4', [[2, 5, 4], w]],
    ['NhwcConv', 'the window does not fit', [x, w], { dilations: [5, 1] }],
    ['NhwcConv', 'strides must be 2 numbers from 1', [x, w], { strides: [0, 1] }],
    ['NhwcConvTranspose', 'x must have shape [2, 4, 4, 6]', [x, w, shape]],
    ['NhwcConvTranspose', 'is not a shape', [y, w, ints([4], 2, -5, 5, 4)]],
    ['NhwcConvWeightGrad', 'dy must have shape [2, 4, 4, 6]', [[1, 4, 4, 6], x]],
    [
      'MatrixProduct',
      'cannot be multiplied',
      [
        [2, 3],
        [4, 5],
      ],
    ],
    [
      'MatrixProduct',
      'cannot be multiplied',
      [
        [2, 2, 3],
        [3, 3, 5],
      ],
    ],
    ['NhwcMaxPool', 'pads must be 4 numbers from 0', [x], { pads: [0, 0] }],
    ['NhwcMaxPoolGrad', 'winners must have shape [2, 4, 4, 4]', [pooled, [2], shape]],
    ['NhwcAveragePoolGrad', 'must have shape [2, 4, 4, 4]', [[2], shape]],
    ['NhwcResize', 'source 5 lies outside', [x, ...band, ints([1, 2], 0, 5), [1, 2], shape]],
    ['NhwcResizeGrad', 'must have shape [2, 2, 2, 4]', [x, ...band, ...band, shape]],
    ['NhwcBatchNorm', 'axis must lie in [-1, -1]', norm, { axis: 1 }],
    ['NhwcBatchNorm', 'activation must lie in', norm, { activation: 4 }],
    ['NhwcBatchNormGrad', 'bias must have 4', [x, x, [4], [4, 4], [3]]],
    ['NhwcBatchNormAddRelu', 'residual must have shape [2, 5, 5, 4]', [...norm, [2]]],
    ['NhwcBatchNormAddReluGrad', 'y must have shape [2, 5, 5, 4]', [x, x, [4], [4, 4], [4], [2]]],
    [
      'NhwcBatchNormMaxPoolGrad',
      'picked must have shape [2, 4, 4, 4]',
      [pooled, x, [4], [4, 4], [4], pooled, [2]],
    ],
    ['NhwcGroupNorm', 'has no 3 groups', [x, [4], [4]], { num_groups: 3 }],
    ['NhwcGroupNormGrad', 'statistics must have shape [2, 2, 4]', [x, x, [4], [4], [2]]],
    ['LayerNorm', 'scale must have shape [4]', [x, [5], [4]]],
    ['LayerNormGrad', 'dy must have shape [2, 5, 5, 4]', [[2], x, [4]]],
    ['Elementwise', 'do not broadcast', [[2, 3], [4]]],
    ['Elementwise', 'has no operation 99', [x], { program: [99, -1, -1, -1] }],
    ['Elementwise', 'has no operand 0', [x], { program: [0, 0, -1, -1] }],
    ['Elementwise', 'input 1 is missing', [x]],
    ['ElementwiseSum', 'end 5 lies beyond', [x, x], { end: 5 }],
    ['Permute', 'does not suit x', [x]],
    ['AdamTrial', 'each slot must have shape [3]', [[3], [3], [], [], [3], [2]]],
    ['MomentumCommit', 'rate must have shape []', [[3], [3], [0], [], [3], [1]]],
  ])('%s says: %s', async (name, message, inputs, changes = {}) => {
    const error = await run(name, inputs, changes).catch((error) => error);
    expect(error.message).toContain(`${name} node "node": `);
    expect(error.message).toContain(message);
  });
});
