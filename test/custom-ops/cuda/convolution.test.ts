// A convolution's gradients through cuDNN, against the standard nodes that `differentiate` writes.
import { describe, expect, it } from 'vitest';
import { attachFunctions, builderFor } from '../../../custom-ops/definitions/index.js';
import { convInputGrad, convWeightGrad } from '../../../custom-ops/definitions/step/convolution-gradients.js';
import { CUDA_STEP_OPS } from '../../../custom-ops/node/native/cuda.js';
import type { AttributeInputs } from '../../../graph/attributes.js';
import { prune } from '../../../graph/edit.js';
import { readModel } from '../../../graph/onnx/read.js';
import { writeModel } from '../../../graph/onnx/write.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import { tensorOf, toNumbers, zeros } from '../../../graph/tensor/tensor.js';
import { backward } from '../../../training/autodiff/backward.js';
import { differentiate } from '../../../training/autodiff/differentiate.js';
import { fusedGradientRules } from '../../../training/step/fusions/index.js';
import { expectAllClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { runOnStock } from '../../support/run.js';
import { singleOpModel } from '../../support/single-op.js';
import { node } from '../../training/autodiff/examples.js';
import { fixedSizes, modelFor, openSizes, type Example } from '../../training/autodiff/finite-differences.js';
import { visionExamples } from '../../training/autodiff/vision-examples.js';
import { expectSameBits } from '../kernels/expectations.js';
import { ON_GPU, runModel, useDevice, type Settings } from './device.js';

useDevice();

/** The example's gradients as a step on CUDA has them. Like a step's, its weights have fixed sizes. */
async function prepare(example: Example, declare = fixedSizes) {
  const names = Object.keys(example.inputs);
  const forward = modelFor(example, (name, dims) => (name === names[0] ? declare(name, dims) : dims));
  const model = readModel(forward);
  const g = builderFor(model.graph);
  const seeds = new Map([['y', g.input('y_grad', g.value('y'))]]);
  model.graph.outputs = [];
  for (const [name, gradient] of backward(g, seeds, names, fusedGradientRules(CUDA_STEP_OPS)))
    g.output(gradient, `${name}_grad`);
  prune(model.graph);
  const { y } = await runOnStock(forward, example.inputs);
  const feeds = { ...example.inputs, y_grad: new Random(1).tensor(y.dims, y.type) };
  const expected = await runOnStock(differentiate(forward, { loss: 'y', wrt: names }), feeds);
  delete expected.y;
  return {
    operators: model.graph.nodes.map(({ opType }) => opType),
    expected,
    run: (settings?: Settings) => runModel(writeModel(attachFunctions(model)), feeds, settings),
  };
}

function layer(
  op: string,
  x: number[],
  w: number[],
  attributes: AttributeInputs = {},
  type: DataType = 'float32',
) {
  const random = new Random(0);
  return node(op, [random.tensor(x, type), random.tensor(w, type)], attributes);
}

const pads = [1, 1, 1, 1];
const strides = [2, 2];
const PLAIN = layer('Conv', [2, 6, 9, 8], [4, 6, 3, 3], { pads });

it.each(['Conv', 'ConvTranspose', 'ConvTranspose to a given shape'])(
  'seeded examples of %s match, with fixed and open sizes',
  async (name) => {
    const random = new Random(3);
    for (let draw = 0; draw < 24; draw++) {
      const example = visionExamples[name](random);
      for (const declare of [fixedSizes, openSizes]) {
        const { run, expected } = await prepare(example, declare);
        expectAllClose(await run(), expected, 2e-5);
      }
    }
  },
);

describe.each([fixedSizes, openSizes])('with $name', (declare) => {
  it.each(
    Object.entries({
      'a stem': layer('Conv', [2, 3, 20, 17], [8, 3, 7, 7], { strides, pads: [3, 3, 3, 3] }),
      'a pointwise window that skips the last row': layer('Conv', [2, 5, 6, 7], [3, 5, 1, 1], { strides }),
      'a filter for each channel': layer('Conv', [2, 5, 6, 7], [5, 1, 3, 3], { pads, group: 5 }),
      'groups and dilations': layer('Conv', [2, 6, 9, 9], [4, 3, 3, 3], {
        pads,
        group: 2,
        dilations: [2, 3],
      }),
      'pads wider than the window': layer('Conv', [1, 2, 3, 3], [2, 2, 3, 3], { pads: [5, 4, 5, 4] }),
      'one axis': layer('Conv', [2, 3, 11], [4, 3, 3], { strides: [2], pads: [2, 2], dilations: [2] }),
      'three axes': layer('Conv', [2, 2, 4, 5, 6], [3, 2, 2, 3, 3], { strides: [1, 2, 3] }),
      'a ConvTranspose that doubles': layer('ConvTranspose', [2, 4, 3, 5], [4, 3, 3, 3], {
        strides,
        pads,
        output_padding: [1, 1],
      }),
    }),
  )('%s moves no data beside its calls', async (_, example) => {
    const { operators, run, expected } = await prepare(example, declare);
    expect(operators).toContain('ConvWeightGrad');
    expect(operators).not.toContain('Transpose');
    // Under open sizes, a ConvTranspose's input gradient is a Conv after a Pad.
    if (declare === fixedSizes || operators.includes('ConvInputGrad')) expect(operators).not.toContain('Pad');
    expectAllClose(await run(), expected, 2e-5);
  });

  it.each([{ pads: [0, 0, 1, 1] }, { auto_pad: 'SAME_UPPER' }])('pads the image for %j', async (uneven) => {
    const example = layer('Conv', [2, 3, 8, 6], [4, 3, 3, 3], { strides, ...uneven });
    const { operators, run, expected } = await prepare(example, declare);
    expect(operators).toEqual(expect.arrayContaining(['Pad', 'ConvInputGrad', 'ConvWeightGrad']));
    expectAllClose(await run(), expected, 2e-5);
  });
});

it.each(
  Object.entries({
    'a dilated volume': layer('Conv', [1, 2, 5, 5, 5], [2, 2, 2, 2, 2], { dilations: [1, 2, 1] }),
    'four axes': layer('Conv', [1, 2, 3, 3, 3, 3], [2, 2, 2, 2, 2, 2]),
  }),
)('%s keeps standard nodes', async (_, example) => {
  const { operators } = await prepare(example);
  expect(operators.filter((name) => name.endsWith('Grad'))).toEqual([]);
});

describe('one node', () => {
  const attributes = { kernel_shape: [3], strides: [1], dilations: [1], pads: [1, 1], group: 1 };
  const shape = (...dims: number[]) => tensorOf('int64', [dims.length], dims);
  const ones = (dims: number[], type: DataType = 'float32') => new Random(0).tensor(dims, type, () => 1);

  function run(op, inputs, changes = {}) {
    const open = Object.keys(inputs).map((name) => [name, { type: inputs[name].type }]);
    return runModel(singleOpModel(op, Object.fromEntries(open), { ...attributes, ...changes }), inputs);
  }

  it('sums float16 in float32', async () => {
    // In float16, a sum of ones stops at 2048.
    const x = ones([4, 1, 1025], 'float16');
    const { dw } = await run(convWeightGrad, { dy: x, x });
    expect([dw.type, toNumbers(dw)]).toEqual(['float16', [4096, 4100, 4096]]);
    const w = tensorOf('float16', [1, 1, 3], [1, 2, 4]);
    const { dx } = await run(convInputGrad, { dy: ones([1, 1, 3], 'float16'), w, shape: shape(1, 1, 3) });
    expect([dx.type, toNumbers(dx)]).toEqual(['float16', [3, 7, 6]]);
  });

  it.each(['float32', 'float16'] as const)('gives zeros for an empty batch of %s', async (type) => {
    const [dy, x, w] = [
      [0, 4, 5],
      [0, 2, 5],
      [4, 2, 3],
    ].map((dims) => ones(dims, type));
    expectAllClose(await run(convWeightGrad, { dy, x }), { dw: zeros(type, w.dims) });
    expectAllClose(await run(convInputGrad, { dy, w, shape: shape(...x.dims) }), { dx: x });
  });

  it('names a shape or an attribute that does not fit', async () => {
    const [dy, x, w] = [
      [2, 4, 5],
      [2, 2, 5],
      [4, 2, 3],
    ].map((dims) => ones(dims));
    await expect(run(convWeightGrad, { dy, x }, { strides: [2] })).rejects.toThrow(
      'ConvWeightGrad node "node": dy must have shape [2, 4, 3], but has shape [2, 4, 5]',
    );
    await expect(run(convWeightGrad, { dy, x }, { group: 3 })).rejects.toThrow('channels in 3 groups');
    await expect(run(convWeightGrad, { dy, x }, { pads: [1] })).rejects.toThrow('pads must have 2 entries');
    await expect(run(convWeightGrad, { dy, x }, { pads: [2, 0] })).rejects.toThrow('pads must be even');
    await expect(run(convWeightGrad, { dy, x }, { strides: [0] })).rejects.toThrow('strides is out of range');
    await expect(run(convInputGrad, { dy, w, shape: shape(2, 3, 5) })).rejects.toThrow(
      'w must have shape [4, 3, 3]',
    );
    await expect(run(convInputGrad, { dy, w, shape: shape(2, 2) })).rejects.toThrow('must have rank 3');
  });
});

describe.skipIf(ON_GPU)("of cuDNN's ways", () => {
  it('TF32 is taken only where it is allowed', async () => {
    const { run, expected } = await prepare(PLAIN);
    const rounded = await run({ allowTf32: true });
    expectAllClose(await run(), expected, 2e-6);
    expectAllClose(rounded, expected, 2e-3);
    for (const [name, exact] of Object.entries(expected))
      expect(() => expectAllClose(rounded, { [name]: exact }, 2e-5)).toThrow('expected');
  });

  it('a deterministic one is taken, unless there is none', async () => {
    const { run, expected } = await prepare(PLAIN);
    const first = await run();
    expectSameBits(await run({ reversed: true }), first);
    const atomic = await run({ reversed: true, cudnnFault: 'only atomic' });
    expectAllClose(atomic, expected, 2e-5);
    expect(() => expectSameBits(atomic, first)).toThrow('other bits');
  });

  it('the next is taken when it declines one that it suggested', async () => {
    const { run } = await prepare(PLAIN);
    expectSameBits(await run({ cudnnFault: 'declines late', reversed: true }), await run());
  });

  it.each([
    ['absent', /Grad node .*provider runs without cuDNN. Put libcudnn.so.9 on LD_LIBRARY_PATH/],
    ['no algorithm', /no algorithm for x of shape \[2, 6, 9, 8\] and w of shape \[4, 6, 3, 3\]/],
    ['fails', /cuDNN could not compute the gradient: CUDNN_STATUS_EXECUTION_FAILED/],
  ] as const)('the fault "%s" is an error', async (cudnnFault, message) => {
    const { run } = await prepare(PLAIN);
    await expect(run({ cudnnFault })).rejects.toThrow(message);
  });
});
