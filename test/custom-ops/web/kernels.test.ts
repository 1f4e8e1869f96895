/** Each WGSL kernel against its op's function, which stock onnxruntime-node runs. */
import { describe, expect, it } from 'vitest';
import type { Arguments, AttributeKinds, CustomOp } from '../../../custom-ops/definitions/custom-op.js';
import * as ops from '../../../custom-ops/definitions/index.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import { elementCount, tensorOf, toNumbers, type TensorData } from '../../../graph/tensor/tensor.js';
import { expectClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { runOnStock } from '../../support/run.js';
import { singleOpModel } from '../../support/single-op.js';
import { useLab } from '../../support/web/use-lab.js';
import { ctc, roiPool } from '../kernels/cases.js';
import { modelOfCase } from '../kernels/run.js';
import { SPOILED_CASES } from '../kernels/spoiled-cases.js';

const { Reduction } = ops;
const scalar = (value: number) => tensorOf('float32', [], [value]);
const FLOAT16_TOLERANCE = 2e-3;

describe.each(['Chromium', 'Firefox'] as const)('WGSL kernels in %s', (browser) => {
  const random = new Random(4);
  const { runInPage } = useLab({ keepDevice: true, browser });

  async function compare<I extends string, A extends AttributeKinds>(
    op: CustomOp<I, A>,
    inputs: Record<I, TensorData>,
    attributes: Arguments<A>,
  ) {
    const model = singleOpModel(op, inputs, attributes);
    const [expected, { outputs, dispatches }] = await Promise.all([
      runOnStock(model, inputs),
      runInPage(model, inputs),
    ]);
    expect(dispatches).not.toEqual([]);
    expect(dispatches.filter((label) => !label.startsWith('dragon:'))).toEqual([]);
    for (const [name, tensor] of Object.entries(expected)) {
      expectClose(outputs[name], tensor, name, tensor.type === 'float16' ? FLOAT16_TOLERANCE : undefined);
    }
    return { outputs, expected };
  }

  async function compareLoss(forward: CustomOp, backward: CustomOp, inputs: object, attributes: object) {
    const { expected } = await compare(forward, { ...inputs }, { ...attributes });
    const dy = random.tensor(expected.loss.dims);
    return (await compare(backward, { dy, ...inputs }, { ...attributes })).outputs;
  }

  function labelsFor(dims: number[], axis: number, type: DataType, choices: number[]) {
    return random.tensor(dims.toSpliced(axis, 1), type, () => random.pick(choices));
  }

  describe('SmoothL1Loss', () => {
    it.each([
      { dims: [3, 7, 5], weights: [3, 7, 5], beta: 0.5, reduction: Reduction.none },
      { dims: [2, 4, 33, 31], weights: [2, 4, 33, 31], beta: 1 / 9, reduction: Reduction.batch },
      { dims: [1031], weights: [1], beta: 0, reduction: Reduction.mean },
      { dims: [], weights: [], beta: 1, reduction: Reduction.batch },
      { dims: [0, 4], weights: [1], beta: 1, reduction: Reduction.mean },
    ])('matches on $dims with beta $beta', async ({ dims, weights, ...attributes }) => {
      const [x, target, inside, outside] = [dims, dims, weights, weights].map((each) => random.tensor(each));
      await compareLoss(ops.smoothL1Loss, ops.smoothL1LossGrad, { x, target, inside, outside }, attributes);
    });
  });

  describe('SigmoidFocalLoss', () => {
    const usual = { axis: 1, alpha: 0.25, gamma: 2, start_index: 1, background_label: 0, ignore_negative: 0 };
    const check = (x: TensorData, labels: TensorData, attributes: object) =>
      compareLoss(ops.sigmoidFocalLoss, ops.sigmoidFocalLossGrad, { x, labels }, { ...usual, ...attributes });

    it.each([
      { dims: [2, 3, 40, 12], type: 'int64', reduction: Reduction.valid },
      { dims: [3, 5, 7], type: 'float32', reduction: Reduction.none, gamma: 0.5 },
      { dims: [301, 3], type: 'int32', reduction: Reduction.valid, axis: -1, start_index: 0, gamma: 0 },
      { dims: [0, 3, 2], type: 'int64', reduction: Reduction.valid },
    ] as const)('matches on $dims with $type labels', async ({ dims, type, ...attributes }) => {
      const x = random.tensor(dims, 'float32', () => random.normal(0, 4));
      await check(x, labelsFor([...dims], 1, type, [-1, 0, 1, 2, 3]), attributes);
    });

    it('keeps huge logits finite, and ignores every negative label on request', async () => {
      const x = random.tensor([5, 3, 3], 'float32', () => random.pick([-3e4, -90, 0, 90, 3e4]));
      const labels = labelsFor([5, 3, 3], 1, 'int64', [-(2 ** 40), -7, 0, 2]);
      await check(x, labels, { ignore_negative: 1, reduction: Reduction.none });
    });

    it.each([
      ['int64', 2 ** 32 + 1],
      ['int64', -2],
      ['float32', NaN],
    ] as const)('gives NaN for the %s label %d', async (type, label) => {
      const labels = tensorOf(type, [2], [1, label]);
      const { loss, dx } = await check(random.tensor([2, 3]), labels, { reduction: Reduction.sum });
      expect(toNumbers(loss)).toEqual([NaN]);
      expect(toNumbers(dx).map(Number.isNaN)).toEqual([false, false, false, true, true, true]);
    });

    it('passes on a NaN logit', async () => {
      const x = tensorOf('float32', [1, 2], [0, NaN]);
      const { loss } = await check(x, tensorOf('int64', [1], [0]), { reduction: Reduction.sum });
      expect(toNumbers(loss)).toEqual([NaN]);
    });
  });

  describe('SoftmaxFocalLoss', () => {
    const usual = { axis: 1, alpha: 0.25, gamma: 2, neg_id: 0, ignore_labels: [255, -1] };
    const check = (x: TensorData, labels: TensorData, attributes: object) =>
      compareLoss(ops.softmaxFocalLoss, ops.softmaxFocalLossGrad, { x, labels }, { ...usual, ...attributes });

    it.each([
      { dims: [2, 4, 19, 9], type: 'int64', reduction: Reduction.valid, spread: 3 },
      { dims: [9, 200], type: 'float32', reduction: Reduction.none, gamma: 0.5, spread: 3 },
      { dims: [70, 5], type: 'int32', reduction: Reduction.mean, gamma: 0, neg_id: 1, spread: 300 },
      { dims: [0, 4], type: 'int64', reduction: Reduction.batch, spread: 1 },
    ] as const)('matches on $dims with $type labels', async ({ dims, type, spread, ...attributes }) => {
      const x = random.tensor(dims, 'float32', () => random.normal(0, spread));
      await check(x, labelsFor([...dims], 1, type, [-1, 0, 1, 2, 3, 255]), attributes);
    });

    it.each([
      { fault: 'label', logits: [0, 1, 2, 3], labels: [1, 2] },
      { fault: 'logit', logits: [0, 1, NaN, 3], labels: [1, 1] },
    ])('gives NaN for a bad $fault', async ({ logits, labels }) => {
      const x = tensorOf('float32', [2, 2], logits);
      const { loss, dx } = await check(x, tensorOf('int64', [2], labels), { reduction: Reduction.sum });
      expect(toNumbers(loss)).toEqual([NaN]);
      expect(toNumbers(dx).map(Number.isNaN)).toEqual([false, false, true, true]);
    });
  });

  describe.each([ctc, roiPool])('$name', ({ shapes, make }) => {
    it.each(shapes.map(([dims, second], turn) => ({ dims, second, turn })))(
      'matches on $dims',
      async ({ dims, second, turn }) => {
        for (const { op, inputs, attributes } of make(new Random(turn), dims, second, turn))
          await compare(op, inputs, attributes);
      },
    );
  });

  it('CTCLoss takes many classes, and frames that are certain to be blank', async () => {
    const x = random.tensor([6, 2, 70]);
    x.data.fill(-Infinity as never, 11 * 70 + 1);
    const labels = tensorOf('int32', [2, 3], [69, 69, 1, 5, -1, 0]);
    await compareLoss(
      ops.ctcLoss,
      ops.ctcLossGrad,
      { x, labels },
      { blank_first: 1, padding_mask: -1, from_logits: 1 },
    );
  });

  it.each(SPOILED_CASES)('gives NaN where the CPU kernel raises: $fault', async ({ node }) => {
    const { outputs } = await runInPage(modelOfCase(node), node.inputs);
    for (const output of Object.values(outputs)) expect(toNumbers(output)).toContainEqual(NaN);
  });

  describe('DropBlock2d', () => {
    const usual = { alpha: 1, decrement: 0, channels_last: 0, scale_by_count: 1, stream: 3 };

    it.each([
      { dims: [2, 3, 13, 11], type: 'float32', block_size: 3 },
      { dims: [2, 9, 70, 3], type: 'float32', block_size: 5, channels_last: 1, decrement: 0.013 },
      { dims: [3, 9, 40, 131], type: 'float32', block_size: 35, alpha: 1.3 },
      { dims: [1, 3, 7, 5], type: 'float16', block_size: 2 },
      { dims: [1, 1, 1, 5003], type: 'float32', block_size: 1, scale_by_count: 0 },
    ] as const)("draws the function's mask on $type $dims", async ({ dims, type, ...attributes }) => {
      const inputs = {
        x: random.tensor(dims, type, () => random.uniform(1, 2)),
        keep_prob: scalar(0.7),
        random_state: tensorOf('int64', [2], [-(2 ** 40) - 5, 17]),
      };
      for (const op of [ops.dropBlock2d, ops.dropBlock2dGrad]) {
        const { outputs, expected } = await compare(op, inputs, { ...usual, ...attributes });
        const [mask, wanted] = [outputs.y, expected.y].map((y) => toNumbers(y).map(Math.sign).join(''));
        expect(mask).toBe(wanted);
        expect(mask).toMatch(/01|10/);
      }
    });
  });

  describe('SyncBatchNorm', () => {
    const alone = { synchronize: 1, ranks: [] };

    it.each([
      { dims: [3, 5, 20, 36], type: 'float32', axis: 1, mean: 0 },
      { dims: [3, 2, 25, 15], type: 'float32', axis: 1, mean: 1e4 },
      { dims: [11, 101, 7], type: 'float32', axis: -1, mean: 1e4 },
      { dims: [2, 300, 3, 3], type: 'float32', axis: 1, mean: 0 },
      { dims: [3, 3, 5], type: 'float16', axis: 1, mean: 2 },
      { dims: [2, 3, 4, 6], type: 'float16', axis: 3, mean: 0 },
      { dims: [0, 3, 2], type: 'float32', axis: 1, mean: 0 },
    ] as const)('matches on $type $dims about $mean', async ({ dims, type, axis, mean }) => {
      const x = random.tensor(dims, type, () => random.normal(mean));
      const vector = () => random.tensor([dims.at(axis)!], 'float32', () => random.uniform(0.5, 2));
      const inputs = { x, scale: vector(), bias: vector(), running_mean: vector(), running_var: vector() };
      const { outputs } = await compare(ops.syncBatchNorm, inputs, {
        ...alone,
        axis,
        epsilon: 1e-5,
        momentum: 0.9,
      });
      const { statistics } = outputs;
      expect(toNumbers(statistics).at(-1)).toBe(elementCount(dims) / dims.at(axis)!);
      const dy = random.tensor(dims, type);
      await compare(ops.syncBatchNormGrad, { dy, x, scale: inputs.scale, statistics }, { ...alone, axis });
    });
  });
});
