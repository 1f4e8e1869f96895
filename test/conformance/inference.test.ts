import { describe, expect, it } from 'vitest';
import { convert } from '../../converters/convert.js';
import { createSession } from '../../custom-ops/node/index.js';
import { readModel } from '../../graph/onnx/read.js';
import { tensorOf, toNumbers, type TensorData } from '../../graph/tensor/tensor.js';
import { nextName } from '../../graph/training-info.js';
import { loadCase, loadCases, loadPublicCases, type Case } from '../support/cases.js';
import { expectAllClose, expectClose } from '../support/compare.js';
import { runOnce, runOnStock } from '../support/run.js';
import { symbolicTypes } from '../support/symbolic-types.js';

const mtcnn = loadPublicCases('mtcnn');
/** Its graph is in the test phase, but its recorded output is one of Dragon's random draws. It has a test of its own. */
const RANDOM_RECORDING = 'modern/drop-block-test';
const cases = [...loadCases('loss', 'norm', 'vision', 'glue', 'nets', 'modern'), ...mtcnn].filter(
  ({ name }) => name !== RANDOM_RECORDING,
);

const NEED_A_RANK = ['glue/channel-shuffle', 'glue/crop-like', 'glue/matmul', 'modern/resize-nearest'];

function expectedOf({ outputs, state = {} }: Case) {
  return {
    ...outputs,
    ...Object.fromEntries(Object.entries(state).map(([name, next]) => [nextName(name), next])),
  };
}

function convertCase(
  recorded: Case,
  inputs?: Case['inputTypes'],
  [graph, weights] = [recorded.graph, recorded.weights],
) {
  return convert(recorded.read(graph!), { weights: weights ? recorded.read(weights) : undefined, inputs })
    .model;
}

describe.each(cases)('$name', (recorded) => {
  const { inputs, inputTypes } = recorded;

  it('matches on stock onnxruntime and on our backend', async () => {
    const model = convertCase(recorded, inputTypes);
    expect(
      readModel(model)
        .graph.inputs.map(({ name }) => name)
        .sort(),
    ).toEqual(Object.keys(inputs).sort());
    expectAllClose(await runOnStock(model, inputs), expectedOf(recorded));
    expectAllClose(
      await runOnce(createSession(model, { intraOpNumThreads: 1 }), inputs),
      expectedOf(recorded),
    );
    for (const files of recorded.also ?? []) {
      expectAllClose(
        await runOnStock(convertCase(recorded, inputTypes, files), inputs),
        expectedOf(recorded),
      );
    }
  });

  it('matches with symbolic sizes', async () => {
    expectAllClose(
      await runOnStock(convertCase(recorded, symbolicTypes(recorded)), inputs),
      expectedOf(recorded),
    );
  });

  it('matches given only the types of its inputs, or says what else to give', async () => {
    const types = Object.fromEntries(Object.entries(inputTypes).map(([name, { type }]) => [name, { type }]));
    let model: Uint8Array;
    try {
      model = convertCase(recorded, types);
    } catch (error) {
      expect(NEED_A_RANK).toContain(recorded.name);
      expect(String(error)).toMatch(/rank of its input is not known[^]*Describe the input '\w+'.*--input/);
      return;
    }
    expectAllClose(await runOnStock(model, inputs), expectedOf(recorded));
  });
});

describe(RANDOM_RECORDING, () => {
  const recorded = loadCase(RANDOM_RECORDING);
  const x = recorded.inputs.Tensor_1;
  const [, channels, height, width] = x.dims;

  /** Checks that `y` is `x / 0.9` under one mask for all the channels of a sample. */
  function expectSharedMask(y: TensorData) {
    const area = height * width;
    const kept = (i: number) => y.data[i - (Math.floor(i / area) % channels) * area] !== 0;
    expect([...y.data]).toContain(0);
    expectClose(
      y,
      tensorOf(
        'float32',
        x.dims,
        toNumbers(x).map((value, i) => (kept(i) ? value / 0.9 : 0)),
      ),
    );
  }

  it('is the identity in the phase that the graph names', async () => {
    expectClose((await runOnStock(convertCase(recorded), recorded.inputs)).Tensor_2, x);
  });

  it('draws a mask of the recorded kind in training', async () => {
    expectSharedMask(recorded.outputs.Tensor_2);
    const { model } = convert(recorded.read(recorded.graph), { phase: 'train' });
    const random_state = tensorOf('int64', [2], [1, 0]);
    expectSharedMask((await runOnStock(model, { ...recorded.inputs, random_state })).Tensor_2);
  });
});

if (mtcnn.length === 0) it('public/mtcnn', ({ skip }) => skip('the public models are absent'));
