// Whole models as Dragon's users hold them: traces, lossy exports, and SeetaDet's detectors.
import { describe, expect, it } from 'vitest';
import { createSession } from '../../custom-ops/node/index.js';
import { InputError } from '../../graph/errors.js';
import { DECODERS } from '../../graph/metadata/decoders.js';
import { nextName } from '../../graph/metadata/training-info.js';
import { readModel } from '../../graph/onnx/read.js';
import { tensorOf } from '../../graph/tensor/tensor.js';
import { differentiate } from '../../training/autodiff/differentiate.js';
import { Trainer } from '../../training/trainer/node-trainer.js';
import { convertCase, loadCase, loadCases, type Case, type Tensors } from '../support/cases.js';
import { expectAllClose, expectClose, expectRecorded } from '../support/compare.js';
import { runOnce, runOnStock } from '../support/run.js';
import { STOCK, TrainerOn } from '../training/backends.js';

const cases = loadCases('dragon-models');
const renamed = (tensors: Tensors = {}, rename: (name: string) => string) =>
  Object.fromEntries(Object.entries(tensors).map(([name, tensor]) => [rename(name), tensor]));

/**
 * Its trace holds the pyramid's sizes, so it gets the recorded ones. It normalises two values at a time, which magnifies
 * rounding: one gradient takes 0.88 of the tolerance so, and from 0.97 to 1.03 with open sizes.
 */
const TRACED_AT_ONE_SIZE = 'dragon-models/seetadet-retinanet-bifpn-train';

/** Types and ranks alone, as the saving script keeps them. An export has its own. */
function optionsOf({ name, dialect, inputTypes, lost }: Case) {
  if (name === TRACED_AT_ONE_SIZE) return { inputs: inputTypes };
  const open = Object.entries(inputTypes).map(([name, { type, dims }]) => [
    name,
    { type, dims: dims!.map(() => null) },
  ]);
  return dialect === 'onnx' ? { assume: lost } : { inputs: Object.fromEntries(open) };
}

async function expectOnBoth(model: Uint8Array, recorded: Case, expected: Tensors) {
  expectRecorded(await runOnStock(model, recorded.inputs), recorded, expected);
  expectRecorded(
    await runOnce(createSession(model, { intraOpNumThreads: 1 }), recorded.inputs),
    recorded,
    expected,
  );
}

describe.each(cases.map((recorded) => [recorded.name, recorded] as const))('%s', (_, recorded) => {
  const { loss, gradients, lost, training } = recorded;
  const forward = { ...recorded.outputs, ...renamed(recorded.state, nextName) };

  it.each([[recorded.graph, recorded.weights], ...(recorded.also ?? [])])(
    '%s matches',
    async (graph, weights) => {
      const { model } = convertCase(recorded, optionsOf(recorded), [graph!, weights]);
      if (!loss) return expectOnBoth(model, recorded, forward);
      await expectOnBoth(differentiate(model, { loss, wrt: Object.keys(gradients!) }), recorded, {
        ...forward,
        ...renamed(gradients, (name) => `${name}_grad`),
      });
    },
  );

  if (lost) {
    it('is not silently wrong with nothing assumed', async () => {
      const { model, report } = convertCase(recorded);
      const got = await runOnStock(model, recorded.inputs);
      const types = Object.keys(lost).map((type) => (type === 'Constant' ? 'Fill' : type));
      if (
        !report.warnings.some(
          (warning) => types.includes(warning.split(' ')[0]) && warning.includes('--assume'),
        )
      )
        expectRecorded(got, recorded);
    });
  }

  for (const [type, { settings, losses, final }] of Object.entries(training ?? {})) {
    it.each(['ours', 'stock'])(`follows Dragon's ${type} curve on %s`, async (backend) => {
      const { model } = convertCase(recorded, optionsOf(recorded));
      const { base_lr: learningRate, l2_decay: weightDecay, momentum } = settings;
      const options = {
        loss: loss!,
        optimizer: { type: 'sgd', learningRate, weightDecay, momentum } as const,
      };
      const trainer = await (backend === 'ours'
        ? Trainer.create(model, { ...options, intraOpNumThreads: 1 })
        : TrainerOn.create(STOCK, model, options));
      for (const [step, expected] of losses.entries()) {
        const got = (await trainer.step(recorded.inputs)).loss;
        expectClose(
          tensorOf('float32', [], [got]),
          tensorOf('float32', [], [expected]),
          `loss ${step}`,
          1e-3,
        );
      }
      expectAllClose(await trainer.parameters(), final, 1e-3);
      await trainer.release();
    });
  }
});

describe('what a lossy export still shows', () => {
  const named = (name: string) => loadCase(`dragon-models/${name}`);
  const guessesOf = (name: string) => convertCase(named(name)).report.warnings;

  it.each([
    'torch-flatten-0-1',
    'torch-flatten-1-2',
    'torch-index-int',
    'torch-unbind',
    'torch-self-attention',
    'torch-transformer',
    'seetadet-mask-rcnn',
  ])('is enough for %s', async (name) => {
    const recorded = named(`${name}-onnx`);
    expectRecorded(await runOnStock(convertCase(recorded).model, recorded.inputs), recorded);
  });

  it('leaves no guess where the declared shapes settle it', () => {
    expect(guessesOf('torch-flatten-1-2-onnx')).toEqual([]);
  });

  it('names each remaining guess once, with the flag that overrules it', () => {
    expect(guessesOf('seetadet-faster-rcnn-onnx')).toEqual([
      expect.stringMatching(/^Relu 'Relu_1' and 22 more: .* --assume Relu.max_value=6$/),
      expect.stringMatching(/^RoiAlign .* as in SeetaDet.* --assume RoiAlign.aligned=0$/),
      expect.stringMatching(/^Gemm 'Gemm_2'.* as the other Gemms are.* --assume Gemm(_2)?.transB=0$/),
    ]);
    expect(guessesOf('seetadet-ssdlite-mobilenet-v2-onnx')).toEqual([
      expect.stringContaining('mostly use ReLU6'),
    ]);
  });

  it.each(['retinanet', 'fcos'])("tells %s's anchors from their number", async (family) => {
    const recorded = named(`seetadet-${family}-onnx`);
    const { model } = convertCase(recorded, { assume: { DenseDecoder: { score_thresh: 0.55 } } });
    expectRecorded(await runOnStock(model, recorded.inputs), recorded);
  });

  it('refuses an assumption that the declared shapes contradict, or that fits no node', () => {
    const recorded = named('torch-flatten-1-2-onnx');
    expect(() => convertCase(recorded, { assume: { Flatten: { end_axis: 3 } } })).toThrow(
      /'y' comes out as \[2,120\], but the file declares \[2,24,5\]/,
    );
    expect(() => convertCase(recorded, { assume: { Relu: { max_value: 6 } } })).toThrow(
      /No node .* 'Relu.max_value'/,
    );
    expect(() => convertCase(named('torch-unfold-graph'), { assume: { Relu: { max_value: 6 } } })).toThrow(
      InputError,
    );
  });

  it('holds for other sizes than those of the export', async () => {
    const recorded = named('torch-index-int-onnx');
    const { model } = convertCase(recorded, { inputs: { x: { dims: ['N', 4, 6, 5] } } });
    const twice = ({ dims, data }: Tensors[string]) =>
      tensorOf('float32', dims.with(0, 4), [...data, ...data]);
    expectClose((await runOnStock(model, { x: twice(recorded.inputs.x) })).y, twice(recorded.outputs.y));
  });
});

describe.each(['graph', 'aten-onnx'])('a RetinaNet from its %s', (form) => {
  const recorded = loadCase(`dragon-models/seetadet-retinanet-${form}`);
  const { model, report } = convertCase(recorded);

  it('needs no description of its inputs', async () => {
    expect(report.inputs.find(({ name }) => name === 'img')?.type).toBe('uint8');
    expectRecorded(await runOnStock(model, recorded.inputs), recorded);
  });

  it('records its anchors, and where its decoder starts', () => {
    const read = readModel(model);
    const [{ tensors, strides, ratios, scales }] = DECODERS.read(read)!.decoders;
    expect([strides, ratios, scales.length]).toEqual([[8, 16, 32, 64, 128], [0.5, 1, 2], 3]);
    expect(read.graph.nodes.flatMap(({ inputs }) => inputs)).toEqual(
      expect.arrayContaining(Object.values(tensors)),
    );
  });
});

it('warns of an image that may be bytes', () => {
  const { report } = convertCase(loadCase('dragon-models/seetadet-ssd-vgg-graph'));
  expect(report.warnings).toEqual([expect.stringContaining('--input img=uint8')]);
});
