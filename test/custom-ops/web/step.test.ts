// A step on WebGPU against the same step in standard nodes on stock onnxruntime: every gradient, and every statistic.
import { describe, expect, it } from 'vitest';
import { END } from '../../../graph/builder.js';
import type { Attribute } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { tensorOf, toNumbers } from '../../../graph/tensor/tensor.js';
import { expectAllClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { crawlingDispatches, expectLeanStep } from '../../support/web/steps.js';
import { useLab } from '../../support/web/use-lab.js';
import { withTrainer } from '../../training/models.js';
import {
  descentsBetween,
  fusedResults,
  OPTIONS,
  standardResults,
  subjectOf,
  type Build,
  type Scene,
  type Subject,
} from '../../training/step/fusions/compare.js';

const strings = (...value: string[]): Attribute => ({ kind: 'strings', value });

function fed(scene: Scene, type: 'int32' | 'int64' | 'float32', dims: number[], values: number[]) {
  const name = scene.g.names.claim('x');
  scene.feeds[name] = tensorOf(type, dims, values);
  return scene.g.input(name, { type, dims });
}

describe.each(['Chromium', 'Firefox'] as const)('a step on WebGPU in %s', (browser) => {
  const { inPage } = useLab({ keepDevice: true, browser });

  const train = ({ model, feeds }: Subject, batches = [feeds], options = OPTIONS) =>
    inPage((lab, given) => lab.trainOn(...given), [model, batches, options] as Parameters<never>);

  async function expectRight(subject: Subject, judge = standardResults) {
    const [{ weights, before, after, activity }, expected] = await Promise.all([
      train(subject),
      judge(subject),
    ]);
    expectAllClose(descentsBetween(weights, before, after), expected);
    return activity;
  }

  /** The step is right, is all ours, and has these shaders. */
  async function expectOurs(build: Build, ...shaders: string[]) {
    const activity = await expectRight(subjectOf(build));
    expectLeanStep(activity);
    expect(activity.dispatches).toEqual(expect.arrayContaining(shaders.map((name) => `dragon:${name}`)));
    return activity;
  }

  it.each([
    { x: [2, 8, 9, 7], w: [12, 8, 3, 3], pads: [1, 1, 1, 1] },
    { x: [2, 6, 11, 9], w: [10, 3, 3, 2], group: 2, strides: [2, 3], dilations: [2, 1], pads: [2, 0, 1, 2] },
    { x: [1, 4, 5, 4, 6], w: [4, 4, 2, 3, 2], strides: [2, 1, 2], auto_pad: 'SAME_LOWER' },
    { x: [3, 8, 13], w: [8, 1, 4], group: 8, strides: [2], pads: [1, 2] },
    { x: [2, 5, 7, 6], w: [5, 1, 3, 3], group: 5, dilations: [1, 2] },
    { x: [2, 8, 17, 22], w: [8, 1, 5, 7], group: 8, strides: [2, 3], dilations: [1, 2], pads: [1, 4, 2, 0] },
    { x: [1, 4, 4, 5, 11], w: [4, 1, 2, 3, 2], group: 4, strides: [1, 2, 5], auto_pad: 'SAME_UPPER' },
    { x: [5, 12, 9, 2], w: [12, 1, 3, 1], group: 12, strides: [1, 2], pads: [1, 0, 1, 1] },
    { x: [1, 256, 2, 2], w: [64, 256, 3, 3], pads: [1, 1, 1, 1] },
    { x: [1, 3, 23, 46], w: [96, 3, 23, 23], strides: [23, 23] },
    { x: [2, 7, 3, 3], w: [9, 7, 1, 1] },
  ])('convolves $x with $w', async ({ x, w, ...window }) => {
    await expectOurs(
      (s, g) => g.op('Conv', [s.weight(x), s.weight(w), s.weight([w[0]])], window),
      ...['NhwcConv', 'NhwcConvTranspose', 'NhwcConvWeightGrad'],
    );
  });

  it('splits the long sum of a weight gradient, and does what follows a product as it stores it', async () => {
    const { dispatches } = await expectOurs((s, g) => {
      const x = s.input([4, 8, 40, 40]);
      return g.mean(g.relu(g.add(g.op('Conv', [x, s.weight([8, 8, 1, 1]), s.weight([8])]), x)), [2, 3]);
    }, 'NhwcConvWeightGrad/join');
    expect(dispatches).not.toContain('dragon:NhwcConv/join');
  });

  it('runs a frozen transposed convolution, and pools with no convolution before it', async () => {
    await expectOurs(
      (s, g) => {
        const filters = g.constant(s.random.tensor([3, 4, 2, 2]));
        const grown = g.op('ConvTranspose', [s.input([2, 3, 4, 5]), filters], { strides: [2, 2] });
        const pooled = g.op('MaxPool', [s.weight([2, 4, 16, 19])], {
          kernel_shape: [3, 3],
          strides: [2, 2],
          pads: [1, 1, 0, 1],
          ceil_mode: 1,
        });
        return g.op('AveragePool', [g.mul(grown, pooled)], {
          kernel_shape: [3, 2],
          strides: [1, 2],
          pads: [1, 0, 1, 1],
        });
      },
      ...['NhwcMaxPool', 'NhwcMaxPoolGrad', 'NhwcAveragePool', 'NhwcAveragePoolGrad'],
    );
  });

  it('resizes maps of open sizes, and works out its tables on the host', async () => {
    await expectOurs(
      (s, g) => {
        const features = g.op('Conv', [s.input([2, 4, 9, 17], ['N', 4, 'H', 'W']), s.weight([4, 4, 1, 1])]);
        return g.op('Resize', [features, undefined, g.vector([1, 1, 1.5, 8])], { mode: 'linear' });
      },
      ...['NhwcResize', 'NhwcResizeGrad'],
    );
  });

  it.each([8, 5])('has batch norms of %d channels take in what follows them', async (channels) => {
    await expectOurs(
      (s, g) => {
        const x = s.image([3, channels, 3, 3]);
        const capped = g.op('Clip', [s.batchNorm(x), g.scalar(0), g.scalar(6)]);
        const z = s.batchNorm(g.relu(g.add(s.batchNorm(capped), x)));
        return g.mul(z, g.sigmoid(z));
      },
      ...['NhwcBatchNormAddRelu/normalize', 'NhwcBatchNormAddReluGrad/sums', 'NhwcBatchNormGrad/input'],
    );
  });

  const groupsAndRows =
    (offset: number): Build =>
    (s, g) => {
      const x = g.add(s.image([2, 12, 4, 5]), offset);
      const groups = g.op('InstanceNormalization', [g.reshape(x, [2, 2, -1]), s.weight([2]), s.weight([2])]);
      const rows = g.add(g.reshape(g.relu(g.reshape(groups, [2, 12, 4, 5])), [80, 6]), offset);
      return g.op('LayerNormalization', [rows, s.weight([6]), s.weight([6])]);
    };

  it('normalises groups and rows', async () => {
    await expectOurs(
      groupsAndRows(0),
      'NhwcGroupNorm/normalize',
      'NhwcGroupNormGrad/input',
      'LayerNormGrad/input',
    );
  });

  it("does so far from zero too, where our CPU kernels judge, since onnxruntime's lose digits", async () => {
    await expectRight(subjectOf(groupsAndRows(20)), fusedResults);
  });

  it.each([
    { op: 'LSTM', gates: 4, units: 4, direction: 'bidirectional', lengths: [5, 0, 3] },
    { op: 'GRU', gates: 3, units: 5, direction: 'reverse', linear_before_reset: 1 },
    { op: 'RNN', gates: 1, units: 4, activations: strings('Relu') },
    { op: 'RNN', gates: 1, units: 4, lengths: [2, 5, 1] },
  ])(
    'runs an $op of $units units step by step (%#)',
    async ({ op, gates, units, lengths, ...attributes }) => {
      await expectOurs(
        (s, g) => {
          const directions = attributes.direction === 'bidirectional' ? 2 : 1;
          const small = (dims: number[]) => g.mul(s.weight([directions, ...dims]), 0.4);
          const states = range(0, op === 'LSTM' ? 2 : 1).map(() => small([3, units]));
          const parameters = [[gates * units, 4], [gates * units, units], [2 * gates * units]].map(small);
          const inputs = [
            s.weight([5, 3, 4]),
            ...parameters,
            lengths && fed(s, 'int32', [3], lengths),
            ...states,
          ];
          const results = g.ops(
            op,
            inputs,
            { hidden_size: units, ...attributes },
            { outputs: 1 + states.length },
          );
          return g.concat(
            results.map((result) => g.reshape(result, [-1])),
            0,
          );
        },
        ...['Recurrence', 'RecurrenceGrad'],
      );
    },
  );

  it.each([
    { coordinate_transformation_mode: 'half_pixel', sampling_ratio: 0, count: 40 },
    { coordinate_transformation_mode: 'half_pixel', sampling_ratio: 2, count: 40 },
    { coordinate_transformation_mode: 'output_half_pixel', sampling_ratio: 2, count: 40 },
    { coordinate_transformation_mode: 'half_pixel', sampling_ratio: 0, count: 0 },
  ])(
    'differentiates $count regions, $coordinate_transformation_mode, $sampling_ratio samples',
    async ({ count, ...attributes }) => {
      const random = new Random(5);
      const boxes = range(0, count).flatMap((i) => {
        const corner = [random.uniform(-8, 40), random.uniform(-8, 36)];
        return [...corner, ...corner.map((start) => start + (i % 8 === 0 ? 0 : random.uniform(0, 30)))];
      });
      await expectOurs((s, g) => {
        const images = range(0, count).map((i) => i % 2);
        const inputs = [
          s.weight([2, 5, 18, 21]),
          fed(s, 'float32', [count, 4], boxes),
          fed(s, 'int64', [count], images),
        ];
        return g.op('RoiAlign', inputs, {
          ...attributes,
          output_height: 3,
          output_width: 2,
          spatial_scale: 0.5,
        });
      }, 'RoiAlignGrad');
    },
  );

  it('moves, picks and reduces elements', async () => {
    await expectOurs((s, g) => {
      const x = s.weight([3, 4, 600]);
      const picked = g.gather(x, fed(s, 'int64', [2, 3], [599, -1, 0, 7, 7, -600]), 2);
      const parts = [
        picked,
        g.slice(x, [-2, 1], [-END, 30], [1, 2], [-1, 7]),
        g.op('Tile', [g.slice(x, [0], [2], [2]), g.ints([2, 1, 3])]),
        g.op('Pad', [g.slice(x, [0], [8], [2]), g.ints([1, -1, 0, 0, 2, 0]), g.scalar(3)]),
        g.reduce('ReduceMax', x, [0, 2]),
        g.reduce('ReduceL2', x, [1]),
        g.op('Softmax', [picked], { axis: 1 }),
        g.pow(g.add(g.abs(picked), 0.5), 1.7),
        g.softplus(g.op('Erf', [picked])),
      ];
      return g.concat(
        parts.map((part) => g.reshape(part, [-1])),
        0,
      );
    }, 'ScatterElements');
  });

  it.each(['reflect', 'edge'])('pads an input by %s, and multiplies stacks that broadcast', async (mode) => {
    await expectOurs((s, g) => {
      const padded = g.op('Pad', [s.input([2, 1, 3, 2]), g.ints([0, 0, 2, 1, 0, 0, 1, 1])], { mode });
      const rows = g.op('MatMul', [g.op('MatMul', [padded, s.weight([3, 4, 4])]), s.weight([4])]);
      return g.op('Gemm', [g.reshape(rows, [6, 6]), s.weight([4, 6]), s.weight([6, 1])], {
        transB: 1,
        alpha: 0.5,
        beta: 2,
      });
    }, 'Pad');
  });

  it('writes and reads by coordinates, and sums over letters', async () => {
    await expectOurs(
      (s, g) => {
        const places = fed(s, 'int64', [3, 2], [0, 1, -1, 2, 1, 0]);
        const x = g.op('ScatterND', [s.weight([2, 3, 4]), places, s.weight([3, 4])]);
        return g.op('Einsum', [x, s.weight([4, 2, 4])], { equation: 'b i d, j b d -> j b i' });
      },
      ...['ScatterND', 'GatherND', 'Einsum'],
    );
  });

  it('adds more tensors than a shader can bind, and a gradient may be a weight itself', async () => {
    await expectOurs((s, g) => {
      const sum = g.op(
        'Sum',
        range(0, 11).map(() => g.tanh(s.weight([20]))),
      );
      return g.add(sum, g.sum(g.mul(s.weight([20]), s.weight([20]))));
    });
  });

  it("takes PyTorch's cross entropy, and draws the CPU's random numbers", async () => {
    const { dispatches } = await expectOurs((s, g) => {
      const kept = g.op('Bernoulli', [g.filled([6, 5], 0.5)]);
      const inputs = [
        g.mul(s.weight([6, 5]), kept),
        fed(s, 'int64', [6], [0, 4, -100, 2, 2, 1]),
        g.vector([1, 2, 3, 4, 5]),
      ];
      return g.op('SoftmaxCrossEntropyLoss', inputs, { ignore_index: -100 });
    });
    // The hash alone is over sixty nodes.
    expect(dispatches.length).toBeLessThan(40);
  });

  it('leaves to onnxruntime what it has no kernel for', async () => {
    const subject = subjectOf((s, g) =>
      g.mul(g.op('Atan', [s.image([2, 4, 3, 3])]), g.op('CumSum', [s.weight([3]), g.scalar(0, 'int64')])),
    );
    const { dispatches } = await expectRight(subject);
    expect(dispatches.filter((label) => !label.startsWith('dragon:'))).not.toEqual([]);
  });

  it('follows sizes that change between steps, those that are fed among them', async () => {
    const subject = subjectOf((s, g) => {
      const x = s.input([1, 4, 1, 1], ['N', 4, 'H', 'W']);
      const sizes = g.ints([g.shape(x, 0, 2), g.mul(fed(s, 'int64', [2], [1, 1]), 2)]);
      const features = s.batchNorm(g.op('Conv', [x, s.weight([4, 4, 1, 1])]));
      return g.op('Resize', [features, undefined, undefined, sizes], { mode: 'linear' });
    });
    const random = new Random(2);
    const [image, sizes] = Object.keys(subject.feeds);
    const batches = [
      [2, 3, 4, 2],
      [3, 9, 8, 3],
      [2, 3, 4, 4],
      [2, 3, 4, 2],
    ].map(([count, height, width, side]) => ({
      [image]: random.tensor([count, 4, height, width]),
      [sizes]: tensorOf('int64', [2], [side, 3]),
    }));
    const options = {
      ...OPTIONS,
      optimizer: { type: 'adamw', learningRate: 0.01, weightDecay: 0.1 },
    } as const;
    const { after, activity } = await train(subject, batches, options);
    await withTrainer(subject.model, options, async (trainer) => {
      for (const batch of batches) await trainer.step(batch);
      expectAllClose(after, await trainer.parameters());
    });
    expect(activity.createdPipelines).toBe(0);
  });

  it.each([
    { type: 'nesterov', clipGlobalNorm: 2, scaleGradient: 0.5, weightDecay: 0.1 },
    { type: 'sgd', clipGlobalNorm: 20, clipGradient: 3, scaleGradient: 2 },
  ] as const)('clips and updates with $type as the CPU does', async (settings) => {
    const { model, feeds } = subjectOf((s, g) =>
      g.concat(
        [1030, 7, 2048].map((size) => g.mul(s.weight([size]), s.input([size]))),
        0,
      ),
    );
    const options = { ...OPTIONS, optimizer: { ...settings, learningRate: 1 } };
    const { after, activity } = await train({ model, feeds }, [feeds, feeds], options);
    await withTrainer(model, options, async (trainer) => {
      while (trainer.steps < 2) await trainer.step(feeds);
      expectAllClose(after, await trainer.parameters(), 1e-5);
    });
    expectLeanStep(activity);
    expect(activity.dispatches.filter((label) => /List/.test(label))).toHaveLength(3);
  });

  it('changes nothing when memory runs out, and goes on with a smaller batch', async () => {
    const { model, feeds } = subjectOf((s, g) =>
      g.tanh(g.op('MatMul', [s.input([4, 8], ['N', 8]), s.weight([8, 8])])),
    );
    const large = { x: new Random(1).tensor([4096, 8]) };
    const options = { ...OPTIONS, optimizer: { type: 'adam' } } as const;
    const { failure, after } = await inPage(
      async (lab, { model, feeds, large, options }) => {
        const trainer = await lab.Trainer.create(model, options);
        await trainer.step(feeds);
        const { createBuffer } = GPUDevice.prototype;
        GPUDevice.prototype.createBuffer = function (given) {
          return createBuffer.call(this, given.size >= 2 ** 17 ? { ...given, usage: 0 } : given);
        };
        const failure = await lab.failureOf(trainer.step(large));
        GPUDevice.prototype.createBuffer = createBuffer;
        await trainer.step(feeds);
        const after = lab.toPlain(await trainer.parameters());
        await trainer.release();
        return { failure, after };
      },
      { model, feeds, large, options },
    );
    expect(failure).toMatch(/WebGPU failed to allocate \d+ bytes/);
    expect(after).toEqual((await train({ model, feeds }, [feeds, feeds], options)).after);
  });

  it('changes nothing in a step that is not finite, and goes on from a checkpoint', async () => {
    const { model, feeds } = subjectOf((s, g) =>
      g.sqrt(g.mul(g.abs(s.weight([1500])), g.abs(s.input([1500])))),
    );
    // The loss is finite at zero, and its gradient is not.
    const zeroed = { x: { ...feeds.x, data: feeds.x.data.slice().fill(0 as never, 1499) } };
    const options = { ...OPTIONS, optimizer: { type: 'adam' } } as const;
    const { failure, states } = await inPage(
      async (lab, { model, feeds, zeroed, options }) => {
        const trainer = await lab.Trainer.create(model, options);
        await trainer.step(feeds);
        const resumed = await lab.Trainer.create(model, { ...options, resume: await trainer.save() });
        const failure = await lab.failureOf(trainer.step(zeroed));
        const states = [];
        for (const each of [trainer, resumed]) {
          await each.step(feeds);
          states.push(lab.toPlain(await each.parameters()));
          await each.release();
        }
        return { failure, states };
      },
      { model, feeds, zeroed, options },
    );
    expect(failure).toMatch(/^NonFiniteError: A gradient or a new weight is not finite at step 2/);
    expect(Object.values(states[0]).map(toNumbers)).toEqual(Object.values(states[1]).map(toNumbers));
  });
});

it('a large reduction on a few threads counts as crawling', () => {
  const loads = [
    { threads: 64, bytes: 4 * 401_408 },
    { threads: 320, bytes: 4 * 32 * 401_408 },
    { threads: 32_768, bytes: 2 ** 27 },
    { threads: 64, bytes: 4096 },
  ];
  expect(crawlingDispatches({ dispatches: ['one workgroup', 'depthwise', 'split', 'small'], loads })).toEqual(
    ['one workgroup: 401408 elements on 64 threads', 'depthwise: 12845056 elements on 320 threads'],
  );
});
