import { describe, expect, it } from 'vitest';
import { convert } from '../../converters/convert.js';
import { createSession } from '../../custom-ops/node/index.js';
import { nextName } from '../../graph/metadata/training-info.js';
import { readModel } from '../../graph/onnx/read.js';
import { loadCases, loadPublicCases, type Case } from '../support/cases.js';
import { expectAllClose } from '../support/compare.js';
import { requiresPublicModels } from '../support/requires.js';
import { runOnce, runOnStock } from '../support/run.js';
import { symbolicTypes } from '../support/symbolic-types.js';

const mtcnn = loadPublicCases('mtcnn');
const cases = [...loadCases('loss', 'norm', 'vision', 'glue', 'nets', 'modern'), ...mtcnn];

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

describe('public/mtcnn', () => {
  requiresPublicModels(mtcnn.length > 0);
  it('has its cases among those above', () => expect(mtcnn.length).toBeGreaterThan(2));
});
