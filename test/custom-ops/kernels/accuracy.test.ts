// Kernels against closed forms in float64, where float32 arithmetic is most easily led astray.
import { describe, expect, it } from 'vitest';
import * as ops from '../../../custom-ops/definitions/index.js';
import { tensorOf, toNumbers, type TensorData } from '../../../graph/tensor/tensor.js';
import { expectClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { batchNorm, dropBlock, FAMILIES, roiPool } from './cases.js';
import { INSTRUCTION_SETS, requiresKernels, runFunction, runKernel } from './run.js';

const scalar = (value: number) => tensorOf('float32', [], [value]);
const softplus = (x: number) => Math.max(x, 0) + Math.log1p(Math.exp(-Math.abs(x)));
const worstRelativeError = (got: TensorData, expected: number[]) =>
  Math.max(...expected.map((value, i) => Math.abs(Number(got.data[i]) / value - 1)));

describe.each(INSTRUCTION_SETS.length > 0 ? INSTRUCTION_SETS : ['no kernels'])('on %s', (instructionSet) => {
  requiresKernels();
  const run = (op, inputs, attributes) => runKernel({ op, inputs, attributes }, { instructionSet });

  it.each([[[16, 8, 900]], [[5, 2, 9000]], [[9000, 5]]])(
    'batch norm of %j keeps its accuracy at mean 1e4',
    async (dims) => {
      const random = new Random(1);
      const [forward, backward] = batchNorm.make(random, dims, 1, 0);
      const x = random.tensor(dims, 'float32', () => random.normal(1e4, 1));
      const [got, expected] = await Promise.all([
        run(forward.op, { ...forward.inputs, x }, forward.attributes),
        runFunction({ ...forward, inputs: { ...forward.inputs, x } }),
      ]);
      expectClose(got.y, expected.y, 'y', 1e-6);
      expectClose(got.running_var_next, expected.running_var_next, 'running_var_next', 1e-6);

      const inputs = { ...backward.inputs, x };
      const gradients = await run(
        backward.op,
        { ...inputs, statistics: got.statistics },
        backward.attributes,
      );
      const exact = await runFunction({
        ...backward,
        inputs: { ...inputs, statistics: expected.statistics },
      });
      for (const name of ['dx', 'dscale', 'dbias']) expectClose(gradients[name], exact[name], name, 1e-5);
    },
  );

  it.each([0, 0.5, 2])('every sigmoid focal term is accurate by itself at gamma %d', async (gamma) => {
    const x = tensorOf(
      'float32',
      [2001, 1],
      Array.from({ length: 2001 }, (_, i) => (i - 1000) / 40),
    );
    const labels = tensorOf('int32', [2001], Array(2001).fill(1));
    const attributes = {
      axis: 1,
      alpha: 1,
      gamma,
      start_index: 1,
      background_label: 0,
      ignore_negative: 0,
      reduction: 0,
    };
    const { loss } = await run(ops.sigmoidFocalLoss, { x, labels }, attributes);
    const expected = toNumbers(x).map((z) => Math.exp(-gamma * softplus(z)) * softplus(-z));
    expect(worstRelativeError(loss, expected)).toBeLessThan(3e-6);
  });

  it.each([
    [[2, 3], 1],
    [[3, 2], 0],
  ])('softmax focal loss takes huge and masked logits in %j', async (dims, axis) => {
    const rows = [
      [1e30, -Infinity, 0],
      [-3000, 5000, -Infinity],
    ];
    const laidOut = (values) =>
      axis === 1 ? values.flat() : [0, 1, 2].flatMap((c) => [values[0][c], values[1][c]]);
    const inputs = {
      dy: scalar(1),
      x: tensorOf('float32', dims, laidOut(rows)),
      labels: tensorOf('int64', [2], [0, 0]),
    };
    const attributes = {
      axis,
      alpha: 0.5,
      gamma: 0.5,
      neg_id: 0,
      ignore_labels: [],
      reduction: ops.Reduction.sum,
    };
    const { dx, loss } = await run(ops.softmaxFocalLossGrad, inputs, attributes);
    expectClose(loss, scalar(4000), 'loss', 1e-6);
    expectClose(
      dx,
      tensorOf(
        'float32',
        dims,
        laidOut([
          [0, 0, 0],
          [-0.5, 0.5, 0],
        ]),
      ),
      'dx',
      1e-6,
    );
  });

  it('a sum of millions of equal terms does not drift', async () => {
    const x = { type: 'float32', dims: [3e6], data: new Float32Array(3e6).fill(0.1) };
    const inputs = {
      x,
      target: { ...x, data: new Float32Array(3e6) },
      inside: scalar(1),
      outside: scalar(1),
    };
    const { loss } = await run(ops.smoothL1Loss, inputs, { beta: 0, reduction: ops.Reduction.mean });
    expect(worstRelativeError(loss, [0.1])).toBeLessThan(1e-5);
  });

  it.each([1, 0.7, 0.5])('rounds every float16 as the function does, at keep_prob %d', async (keep) => {
    const [{ op, inputs, attributes }] = dropBlock.make(new Random(0), [1, 1, 1, 1], 1, 0);
    const x = {
      type: 'float16',
      dims: [1, 1, 1, 65536],
      data: Uint16Array.from({ length: 65536 }, (_, i) => i),
    } as const;
    const node = {
      op,
      inputs: { ...inputs, x, keep_prob: scalar(keep) },
      attributes: { ...attributes, alpha: 0, decrement: 0, scale_by_count: 0 },
    };
    expectClose((await runKernel(node, { instructionSet })).y, (await runFunction(node)).y, 'y', 0);
  });

  // A trainer relies on this to refuse a step.
  it.each(FAMILIES.filter((family) => family !== dropBlock && family !== roiPool))(
    '$name passes a NaN on',
    async ({ name, make }) => {
      const [{ op, inputs, attributes }] = make(new Random(3), [20, 3, 40], 1, 1);
      inputs.x.data.fill(NaN as never, 0, 40);
      const outputs = await run(op, inputs, attributes);
      expect(toNumbers(outputs.loss ?? outputs.y)[0], name).toBeNaN();
    },
  );
});
