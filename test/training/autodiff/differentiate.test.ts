import { describe, expect, test } from 'vitest';
import {
  attachFunctions,
  builderFor,
  Reduction,
  smoothL1Loss,
} from '../../../custom-ops/definitions/index.js';
import { createSession, Tensor } from '../../../custom-ops/node/index.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { modelOf, prune } from '../../../graph/edit.js';
import { InputError } from '../../../graph/errors.js';
import {
  recordTrainingInfo,
  STOP_GRADIENT,
  type TrainingInfo,
} from '../../../graph/metadata/training-info.js';
import type { Dim, Value } from '../../../graph/model.js';
import { readModel } from '../../../graph/onnx/read.js';
import { writeModel } from '../../../graph/onnx/write.js';
import { elementCount, tensorOf, toNumbers } from '../../../graph/tensor/tensor.js';
import { backward } from '../../../training/autodiff/backward.js';
import { differentiate, type DifferentiateOptions } from '../../../training/autodiff/differentiate.js';
import type { Tensors } from '../../support/cases.js';
import { runOnStock } from '../../support/run.js';

const floats = (values: number[], dims = [values.length]) => tensorOf('float32', dims, values);
const input = (g: GraphBuilder, name: string, ...dims: Dim[]) => g.input(name, { type: 'float32', dims });
const weight = (g: GraphBuilder, name: string, ...values: number[]) => g.initializer(name, floats(values));

function model(build: (g: GraphBuilder) => Record<string, Value>, info?: TrainingInfo): Uint8Array {
  const g = builderFor();
  for (const [name, value] of Object.entries(build(g))) g.output(value, name);
  const built = attachFunctions(modelOf(g.graph));
  if (info) recordTrainingInfo(built, info);
  return writeModel(built);
}

async function results(bytes: Uint8Array, options?: DifferentiateOptions, feeds: Tensors = {}) {
  const outputs = await runOnStock(differentiate(bytes, options), feeds);
  return Object.fromEntries(Object.entries(outputs).map(([name, tensor]) => [name, toNumbers(tensor)]));
}

function opTypes(bytes: Uint8Array, options?: DifferentiateOptions): string[] {
  const { nodes } = readModel(differentiate(bytes, options)).graph;
  return nodes.map(({ opType }) => opType).filter((opType) => opType !== 'Constant');
}

const twoLosses = (g: GraphBuilder) => {
  const [a, b] = [weight(g, 'a', 1, 2), weight(g, 'b', 3, 4)];
  return { first: g.sum(g.mul(a, b)), second: g.sum(g.mul(a, a)) };
};

describe('what is differentiated', () => {
  test('several losses are summed, and a shared weight collects every use', async () => {
    expect(await results(model(twoLosses), { loss: ['first', 'second'], wrt: ['a'] })).toEqual({
      first: [11],
      second: [5],
      a_grad: [5, 8],
    });
  });

  test('the recorded losses, weights and parameters are the defaults', async () => {
    const info = {
      losses: [
        { name: 'first', weight: 2 },
        { name: 'second', weight: 0.5 },
      ],
      parameters: [{ name: 'a', learningRate: 1, weightDecay: 1 }],
    };
    expect(await results(model(twoLosses, info))).toEqual({ first: [11], second: [5], a_grad: [7, 10] });
  });

  test('otherwise they are the scalar output and its weights, without statistics and constants', async () => {
    const bytes = model((g) => {
      const parameters = ['scale', 'bias', 'mean', 'variance'].map((name) => weight(g, name, 1));
      const y = g.op('BatchNormalization', [input(g, 'x', 2, 1), ...parameters], { epsilon: 0 });
      return { y, loss: g.mul(g.sum(y), g.initializer('half', floats([0.5], []))) };
    });
    expect(await results(bytes, {}, { x: floats([2, 4], [2, 1]) })).toEqual({
      y: [2, 4],
      loss: [3],
      scale_grad: [2],
      bias_grad: [1],
    });
  });

  test('a loss that is not a scalar takes its gradient as an input', async () => {
    const bytes = model((g) => ({ y: g.mul(weight(g, 'w', 1, 2), 3) }));
    expect((await results(bytes, {}, { y_grad: floats([1, -2]) })).w_grad).toEqual([3, -6]);
  });

  test('inner tensors serve as loss and as source', async () => {
    const bytes = model((g) => {
      const hidden = g.op('Neg', [weight(g, 'w', 1, 2)], {}, { outputs: ['hidden'] });
      return { y: g.neg(g.op('ReduceSumSquare', [hidden], { keepdims: 0 }, { outputs: ['inner'] })) };
    });
    expect(await results(bytes, { loss: 'inner', wrt: ['hidden', 'w'] })).toEqual({
      y: [-5],
      hidden_grad: [-2, -4],
      w_grad: [2, 4],
    });
  });

  test('a stopped or unreached tensor gets zeros', async () => {
    const bytes = model((g) => {
      const stopped = g.op('Identity', [weight(g, 'a', 1, 2)], {}, { doc: STOP_GRADIENT });
      return { loss: g.sum(g.mul(stopped, weight(g, 'b', 3, 4))), other: g.neg(weight(g, 'c', 5)) };
    });
    expect(await results(bytes, { wrt: ['a', 'b', 'c'] })).toMatchObject({
      a_grad: [0, 0],
      b_grad: [1, 2],
      c_grad: [0],
    });
  });

  test('gradients that are one tensor, or an input, still get their own names', async () => {
    const bytes = model((g) => {
      const clash = g.op('Identity', [weight(g, 'a', 1)], {}, { outputs: ['a_grad'] });
      return { y: g.add(clash, weight(g, '__proto__', 2)) };
    });
    expect(await results(bytes, {}, { y_grad: floats([7]) })).toEqual({
      y: [3],
      a_grad: [7],
      __proto___grad: [7],
    });
  });

  test('a weight that starts at 1 or 2 is not taken for a constant', () => {
    const bytes = model((g) => {
      const [one, two] = [1, 2].map((value) => g.initializer(`w${value}`, floats([value], [])));
      return { loss: g.mul(g.pow(input(g, 'x'), two), one) };
    });
    const trained = readModel(differentiate(bytes, { wrt: ['x'] }));
    trained.graph.initializers.set('w1', floats([5], [])).set('w2', floats([3], []));
    return expect(
      runOnStock(writeModel(trained), { x: floats([2], []) }).then(({ x_grad }) => toNumbers(x_grad)),
    ).resolves.toEqual([60]);
  });
});

describe('values', () => {
  test('an open size may turn out to be 1, or not', async () => {
    const bytes = model((g) => ({ loss: g.sum(g.mul(input(g, 'a', 'M'), input(g, 'b', 'N'))) }));
    const gradients = (a: number[], b: number[]) =>
      results(bytes, { wrt: ['a', 'b'] }, { a: floats(a), b: floats(b) });
    expect(await gradients([2], [3, 4])).toMatchObject({ a_grad: [7], b_grad: [2, 2] });
    expect(await gradients([1, 2], [3, 4])).toMatchObject({ a_grad: [3, 4], b_grad: [1, 2] });
  });

  test.each([
    [
      'MaxPool',
      { kernel_shape: [2, 2], strides: [2, 2] },
      [0, 1, 0, 1, ...new Array(4).fill(0), 1, 0, 1, 0, 0, 0, 0, 0],
    ],
    ['MaxPool', { kernel_shape: [4, 4] }, [0, 1, ...new Array(14).fill(0)]],
    ['GlobalMaxPool', {}, [0, 1, ...new Array(14).fill(0)]],
    ['MaxRoiPool', { pooled_shape: [1, 1] }, [0, 1, ...new Array(14).fill(0)]],
  ])('a tie in %s %j goes to the first maximum', async (opType, attributes, expected) => {
    const bytes = model((g) => {
      const rois = opType === 'MaxRoiPool' ? g.constant(floats([0, 0, 0, 3, 3], [1, 5])) : undefined;
      return { loss: g.sum(g.op(opType, [input(g, 'x', 1, 1, 4, 4), rois], attributes)) };
    });
    const x = floats([0, 1, 0, ...new Array(13).fill(1)], [1, 1, 4, 4]);
    expect((await results(bytes, { wrt: 'x' }, { x })).x_grad).toEqual(expected);
  });

  test('Clip passes the gradient at its bounds, unless it is ReLU6', async () => {
    const slopes = async (high: number) => {
      const bytes = model((g) => ({
        loss: g.sum(g.op('Clip', [weight(g, 'w', -1, 0, 1, high, 7), g.scalar(0), g.scalar(high)])),
      }));
      return (await results(bytes)).w_grad;
    };
    expect(await slopes(5)).toEqual([0, 1, 1, 1, 0]);
    expect(await slopes(6)).toEqual([0, 0, 1, 0, 0]);
  });

  test('a branch that the shapes decide is followed', async () => {
    const bytes = model((g) => {
      const x = input(g, 'x', 'N', 1);
      const [then_branch, else_branch] = [2, 3].map((factor) =>
        g.subgraph([], (body) => [body.mul(x, factor)]),
      );
      return {
        loss: g.sum(g.op('If', [g.equal(g.op('Shape', [x], { start: 1 }), 1)], { then_branch, else_branch })),
      };
    });
    expect(await results(bytes, { wrt: 'x' }, { x: floats([1, 2], [2, 1]) })).toEqual({
      loss: [6],
      x_grad: [2, 2],
    });
  });

  test('Dropout in training hands back the mask that it drew', async () => {
    const bytes = model((g) => {
      const y = g.op('Dropout', [input(g, 'x', 64), g.scalar(0.5), g.scalar(1, 'bool')]);
      return { y, loss: g.sum(y) };
    });
    const { y, x_grad } = await results(bytes, { wrt: 'x' }, { x: floats(new Array(64).fill(1)) });
    expect(new Set(y)).toEqual(new Set([0, 2]));
    expect(x_grad).toEqual(y);
  });

  test('an empty batch gives the weights of a network zeros', async () => {
    const bytes = model((g) => {
      const ones = (name: string, ...dims: number[]) =>
        g.initializer(name, floats(new Array(elementCount(dims)).fill(1), dims));
      const first = g.op('Conv', [input(g, 'x', 'N', 3, 8, 8), ones('a', 8, 3, 3, 3), ones('bias', 8)], {
        pads: [1, 1, 1, 1],
      });
      const pooled = g.op('MaxPool', [g.relu(first)], { kernel_shape: [2, 2], strides: [2, 2] });
      const second = g.op('Conv', [pooled, ones('b', 2, 8, 1, 1)], { strides: [2, 2] });
      const resized = g.op('Resize', [second, undefined, g.vector([1, 1, 2, 2])], { mode: 'linear' });
      const features = g.op('Flatten', [g.op('AveragePool', [resized], { kernel_shape: [4, 4] })]);
      return { loss: g.sum(g.op('Gemm', [features, ones('c', 2, 1)])) };
    });
    const all = Object.values(await results(bytes, {}, { x: floats([], [0, 3, 8, 8]) })).flat();
    expect(all).toEqual(new Array(1 + 216 + 8 + 16 + 2).fill(0));
  });

  test('a matrix with no rows gives a batch of matrices zeros', async () => {
    const bytes = model((g) => {
      const w = g.initializer('w', floats(new Array(24).fill(1), [3, 2, 4]));
      return { loss: g.sum(g.op('MatMul', [input(g, 'x', 'N', 2), w])) };
    });
    const session = await createSession(differentiate(bytes));
    // What a node fails to write stays 7.
    const gradient = new Tensor(new Float32Array(24).fill(7), [3, 2, 4]);
    await session.run({ x: new Tensor(new Float32Array(0), [0, 2]) }, { w_grad: gradient });
    expect([...gradient.data]).toEqual(new Array(24).fill(0));
    await session.release();
  });

  test.each(['RoiAlign', 'MaxRoiPool'])('%s with no boxes gives zeros', async (opType) => {
    const width = opType === 'RoiAlign' ? 4 : 5;
    const bytes = model((g) => {
      const [x, rois] = [input(g, 'x', 1, 1, 2, 2), input(g, 'rois', 'R', width)];
      const y =
        opType === 'RoiAlign'
          ? g.op(opType, [x, rois, g.filled(g.dim(rois, 0), 0, 'int64')])
          : g.op(opType, [x, rois], { pooled_shape: [2, 2] });
      return { loss: g.sum(y) };
    });
    const feeds = { x: floats([1, 2, 3, 4], [1, 1, 2, 2]), rois: floats([], [0, width]) };
    expect((await results(bytes, { wrt: 'x' }, feeds)).x_grad).toEqual([0, 0, 0, 0]);
  });
});

describe('the graph that comes out', () => {
  const huber = (g: GraphBuilder, x: Value) =>
    smoothL1Loss.call(g, [x, g.vector([0, 0]), g.vector([1]), g.vector([1])], {
      beta: 1,
      reduction: Reduction.sum,
    })[0];

  test('the gradient op gives the loss too', async () => {
    const bytes = model((g) => ({ loss: g.mul(huber(g, weight(g, 'w', 0.5, 3)), 2) }));
    expect(opTypes(bytes)).toEqual(['SmoothL1LossGrad', 'Mul', 'Identity']);
    expect(await results(bytes)).toEqual({ loss: [5.25], w_grad: [1, 2] });
  });

  test('a loss op stays where the gradient needs its value', async () => {
    const bytes = model((g) => ({
      loss: g.mul(huber(g, weight(g, 'a', 0.5, 3)), huber(g, weight(g, 'b', 2, 0))),
    }));
    expect(opTypes(bytes).filter((opType) => opType === 'SmoothL1Loss')).toHaveLength(1);
    expect(await results(bytes)).toEqual({ loss: [3.9375], a_grad: [0.75, 1.5], b_grad: [2.625, 0] });
  });

  test('fixed sizes need no shape arithmetic, and frozen weights no nodes', () => {
    const bytes = model((g) => {
      const y = g.op('Conv', [
        input(g, 'x', 1, 1, 5, 5),
        g.initializer('w', floats([1, 2, 3, 4], [1, 1, 2, 2])),
      ]);
      return { loss: g.sum(g.mul(y, input(g, 'r', 1, 1, 4, 4))) };
    });
    expect(opTypes(bytes, { wrt: 'x' }).slice(4)).toEqual(['Transpose', 'Slice', 'Conv']);
  });

  test('a table of rules overrides ours', () => {
    const g = builderFor();
    const y = g.relu(input(g, 'x'));
    const gradients = backward(g, new Map([[y.name, input(g, 'dy')]]), ['x'], {
      Relu: ({ dy }) => [g.neg(dy)],
    });
    g.output(gradients.get('x')!);
    prune(g.graph);
    expect(g.graph.nodes.map(({ opType }) => opType)).toEqual(['Neg']);
  });
});

describe('refusals', () => {
  const withDet = model((g) => {
    const det = g.op(
      'Det',
      [g.initializer('m', floats([1, 2, 3, 4], [2, 2]))],
      {},
      { name: 'det', types: [{ type: 'float32', dims: [] }] },
    );
    return { loss: g.sum(g.mul(det, weight(g, 'w', 1))), count: g.input('n', { type: 'int64', dims: [] }) };
  });

  test('an operator with no rule is harmless off the path', async () => {
    expect((await results(withDet, { wrt: 'w' }, { n: tensorOf('int64', [], [0]) })).w_grad[0]).toBeCloseTo(
      -2,
    );
  });

  const branching = model((g) => {
    const w = weight(g, 'w', 1);
    const branch = () => g.subgraph([], (body) => [body.sum(body.mul(w, body.op('RandomUniformLike', [w])))]);
    return {
      loss: g.op('If', [g.input('flag', { type: 'bool', dims: [] })], {
        then_branch: branch(),
        else_branch: branch(),
      }),
    };
  });
  const taken = model((g) => ({ loss: g.sum(g.mul(weight(g, 'w', 1), input(g, 'w_grad', 1))) }));

  test.each<[string, Uint8Array, DifferentiateOptions]>([
    ["'Det' node 'det': there is no gradient rule for 'Det'", withDet, {}],
    ['would draw other numbers in the backward pass', branching, {}],
    ["'wrt' names 'p', 'q', which the model does not have", withDet, { wrt: ['p', 'w', 'q'] }],
    ["'loss' names 'nothing'", withDet, { loss: 'nothing' }],
    ["'wrt' must be a tensor's name", withDet, { wrt: [] }],
    ["no option 'losses'", withDet, { losses: 'loss' } as never],
    ["'n' is int64", withDet, { wrt: 'n' }],
    ["Set 'loss'; its outputs are 'first', 'second'", model(twoLosses), {}],
    ["The name 'w_grad' is needed for a gradient", taken, {}],
    ['not a whole ONNX model', withDet.subarray(0, 40), {}],
  ])('%s', (message, bytes, options) => {
    expect(() => differentiate(bytes, options)).toThrow(message);
    expect(() => differentiate(bytes, options)).toThrow(InputError);
  });
});
