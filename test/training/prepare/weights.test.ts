import { describe, expect, test } from 'vitest';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import type { TrainerOptions } from '../../../training/trainer/node-trainer.js';
import { loadCase } from '../../support/cases.js';
import { Random } from '../../support/random.js';
import { bitsOf, buildModel, vector, withTrainer } from '../models.js';

const fileOf = (name: string) => loadCase(`ordinary/${name}`).read('model.onnx');

const decisionsOf = (model: Uint8Array, options: TrainerOptions = {}) =>
  withTrainer(model, options, async ({ weights }) =>
    Object.fromEntries(
      weights.map(({ name, trained, reason }) => [name, `${trained ? 'trained' : 'left'}: ${reason}`]),
    ),
  );

test('the list has every weight with its shape, and cannot be changed', async () => {
  await withTrainer(fileOf('learned-temperature'), { frozen: [/bias/] }, async ({ weights }) => {
    expect(weights).toEqual([
      { name: 'net.t', type: 'float32', dims: [], trained: true, reason: 'a scalar named as a parameter' },
      {
        name: 'net.c.weight',
        type: 'float32',
        dims: [4, 5],
        trained: true,
        reason: 'a weight that the loss depends on',
      },
      { name: 'net.c.bias', type: 'float32', dims: [4], trained: false, reason: 'listed in frozen' },
    ]);
    expect([weights, weights[0]].every(Object.isFrozen)).toBe(true);
  });
});

test.each<[string, TrainerOptions, Record<string, string>]>([
  [
    'frozen-batch-norm',
    { wrt: [/net/] },
    { 'net.0.bias': 'trained: listed in wrt', 'net.1.bias': 'left: part of a frozen batch norm' },
  ],
  ['frozen-batch-norm', { unfrozen: ['net.1.bias'] }, { 'net.1.bias': 'trained: listed in unfrozen' }],
  [
    'normalising-buffers',
    { wrt: [/mean/] },
    { 'net.mean': 'trained: listed in wrt', 'net.c.bias': 'left: not listed in wrt' },
  ],
  ['layer-used-twice', {}, { 'onnx::MatMul_14': "trained: tied to 'onnx::MatMul_13'" }],
  ['layer-used-twice', { untied: [/_14/] }, { 'onnx::MatMul_14': expect.stringContaining('trained apart') }],
  ['layer-used-twice', { wrt: ['onnx::MatMul_14'] }, { 'onnx::MatMul_13': 'trained: listed in wrt' }],
  ['layer-used-twice', { frozen: [/_14/] }, { 'onnx::MatMul_13': 'left: listed in frozen' }],
  ['fresh-norm-called-twice', {}, { 'layer_norm_1.input_1': "trained: tied to 'norm.weight'" }],
  [
    'fresh-norm-called-twice',
    { untied: ['layer_norm_1.input_1'], frozen: ['norm.weight'] },
    { 'norm.weight': 'left: listed in frozen', 'layer_norm_1.input_1': 'left: listed in frozen' },
  ],
  [
    'conv-without-bias-unoptimised',
    { tied: ['conv2d.input_1'] },
    { 'conv2d.input_1': "trained: tied to 'conv.weight'" },
  ],
  ['equal-weights', { tied: ['net.4.bias'] }, { 'net.4.bias': "trained: tied to 'net.1.bias'" }],
])('%s with %o', async (name, options, expected) => {
  expect(await decisionsOf(fileOf(name), options)).toMatchObject(expected);
});

test.each<[TrainerOptions, string]>([
  [{ wrt: ['onnx::MatMul_15'] }, "wrt: 'onnx::MatMul_15' matches none"],
  [{ untied: ['net.l.bias'] }, "untied: 'net.l.bias' matches none"],
])('%o is refused', async (options, message) => {
  await expect(decisionsOf(fileOf('layer-used-twice'), options)).rejects.toThrow(message);
});

test.each<[string, TrainerOptions]>([
  ['layer-used-twice', { untied: [/_14/] }],
  ['normalising-buffers', { unfrozen: [/mean|std/] }],
  ['learned-temperature', { frozen: ['net.t'] }],
])('a resumed run of %s keeps the decisions of its checkpoint', async (name, earlier) => {
  const { inputs } = loadCase(`ordinary/${name}`);
  const run = (steps: number, options: TrainerOptions) =>
    withTrainer(
      fileOf(name),
      { ...options, optimizer: { type: 'sgd', learningRate: 1e-4 } },
      async (trainer) => {
        while (trainer.steps < steps) await trainer.step(inputs);
        return { bits: await bitsOf(trainer), resume: await trainer.save() };
      },
    );
  expect((await run(4, { resume: (await run(2, earlier)).resume })).bits).toEqual(
    (await run(4, earlier)).bits,
  );
});

test('a weight whose shape is read first is one weight, and can be frozen', async () => {
  expect(await decisionsOf(fileOf('conv-without-bias-unoptimised'), { frozen: [/^conv\./] })).toEqual({
    'conv.weight': 'left: listed in frozen',
    'head.weight': 'trained: a weight that the loss depends on',
    'head.bias': 'trained: a weight that the loss depends on',
  });
});

test('a checkpoint that holds a copy for the first layer is resumed with it', async () => {
  const name = 'weight-read-before-its-layer';
  const { inputs } = loadCase(`ordinary/${name}`);
  const copy = ['conv2d.input_1'];
  const { resume, bits } = await withTrainer(fileOf(name), { tied: copy, untied: copy }, async (trainer) => {
    await trainer.step(inputs);
    return { resume: await trainer.save(), bits: await bitsOf(trainer) };
  });
  expect(bits[copy[0]]).not.toEqual(bits['conv.weight']);
  expect(await withTrainer(fileOf(name), { resume }, bitsOf)).toEqual(bits);
});

describe('guesses', () => {
  const random = new Random(1);
  const around = (build: (g: GraphBuilder, hidden: Value) => Value, producer?: string) =>
    buildModel((g) => {
      const hidden = g.op('MatMul', [
        g.input('x', { type: 'float32', dims: ['N', 2] }),
        g.initializer('w', random.tensor([2, 2])),
      ]);
      g.output(g.sum(build(g, hidden)), 'loss');
    }, producer);
  const scalar = tensorOf('float32', [], [2]);

  test.each([
    ['half', scalar, 'left: a constant number'],
    ['logit_scale', scalar, 'trained: a scalar named as a parameter'],
    ['norm.eps', scalar, 'left: named as a fixed table or constant'],
    ['pixel_mean', vector(1, 2), 'left: named as a statistic of the data'],
    ['log_std', vector(1, 2), 'trained: a weight that the loss depends on'],
    ['mask_token', vector(1, 2), 'trained: a weight that the loss depends on'],
    ['onnx::Add_7', vector(0, -1e9), 'left: an attention mask'],
  ])('%s', async (name, tensor, expected) => {
    expect((await decisionsOf(around((g, hidden) => g.add(hidden, g.initializer(name, tensor)))))[name]).toBe(
      expected,
    );
  });

  test('a folded torch.zeros that fills places is no weight', async () => {
    const model = around((g, hidden) =>
      g.where(g.less(hidden, 0), g.initializer('val_3', vector(0, 0)), hidden),
    );
    expect((await decisionsOf(model)).val_3).toBe('left: a constant filling');
  });

  test('a Constant beside initializers is a fixed kernel', async () => {
    const blur = (g: GraphBuilder) =>
      g.op('Constant', [], { value: random.tensor([2, 2]) }, { outputs: ['blur'] });
    const model = around((g, hidden) => g.op('MatMul', [hidden, blur(g)]));
    expect((await decisionsOf(model)).blur).toBe('left: a constant of the graph');
    expect((await decisionsOf(model, { unfrozen: ['blur'] })).blur).toBe('trained: listed in unfrozen');
  });

  test('integer weights are reported', async () => {
    const model = around((g, hidden) =>
      g.add(hidden, g.cast(g.initializer('q', tensorOf('int8', [2], [1, 2])), 'float32')),
    );
    expect((await decisionsOf(model)).q).toBe('left: holds integers, which have no gradient');
    await expect(decisionsOf(model, { wrt: ['q'] })).rejects.toThrow("'q' holds integers");
    await expect(decisionsOf(model, { frozen: ['w'] })).rejects.toThrow(
      /nothing to train.*'q': holds integers/,
    );
  });

  test('cloned layers train apart, and a clone that is called twice stays one', async () => {
    const model = around((g, hidden) => {
      const first = g.initializer('onnx::MatMul_1', random.tensor([2, 2]));
      const copies = [2, 3].map((n) => g.op('Identity', [first], {}, { outputs: [`onnx::MatMul_${n}`] }));
      const modules = ['layers.0', 'layers.1', 'layers.1_1'];
      return [first, ...copies].reduce(
        (x, w, i) => g.op('MatMul', [x, w], {}, { name: `/${modules[i]}/MatMul` }),
        hidden,
      );
    }, 'pytorch');
    expect(await decisionsOf(model)).toMatchObject({
      'onnx::MatMul_2': expect.stringContaining('trained apart'),
      'onnx::MatMul_3': "trained: tied to 'onnx::MatMul_2'",
    });
  });
});
