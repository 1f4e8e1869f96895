import { describe, expect, test } from 'vitest';
import { readModel } from '../../../graph/onnx/read.js';
import { toNumbers } from '../../../graph/tensor/tensor.js';
import { differentiate } from '../../../training/autodiff/differentiate.js';
import { gradientRules } from '../../../training/autodiff/rules/index.js';
import { Random } from '../../support/random.js';
import { runOnStock } from '../../support/run.js';
import { controlFlowExamples } from './control-flow-examples.js';
import { tensorExamples } from './examples.js';
import {
  finiteDifferences,
  fixedSizes,
  modelFor,
  openSizes,
  unknownRanks,
  type Declaration,
  type Example,
} from './finite-differences.js';
import { visionExamples } from './vision-examples.js';

/** Raise it for a longer search: `GRADIENT_ROUNDS=20 npx vitest run test/training/autodiff/rules.test.ts`. */
const ROUNDS = Number(process.env.GRADIENT_ROUNDS ?? 1);
const MANY_ATTRIBUTES =
  /^(Conv|ConvTranspose|MaxPool|AveragePool|Resize|MatMul|Einsum|Slice|Pad|Gather|LSTM|GRU|GridSample)$/;

/** float32 differences carry rounding noise, and the error of a finite step. */
const TOLERANCE = 2e-3;

function differentiated(example: Example, declare: Declaration): Uint8Array | undefined {
  try {
    return differentiate(modelFor(example, declare), { loss: 'y', wrt: Object.keys(example.inputs) });
  } catch (error) {
    // Some rules cannot do without a rank, and say so.
    if (declare === unknownRanks && /the rank of '.*' is not known/.test(String(error))) return undefined;
    throw error;
  }
}

function summary(example: Example): string {
  const nodes = readModel(modelFor(example)).graph.nodes.map(({ opType, attributes }) => [
    opType,
    attributes,
  ]);
  const shapes = Object.values(example.inputs).map(({ dims }) => dims);
  return JSON.stringify([shapes, nodes], (key, value) =>
    key === 'kind' ? undefined : typeof value === 'bigint' ? Number(value) : value,
  );
}

const examples = { ...tensorExamples, ...visionExamples, ...controlFlowExamples };

describe('a rule agrees with finite differences, with fixed sizes, open sizes and unknown ranks', () => {
  test.each(Object.keys(examples))('%s', async (name) => {
    const random = new Random([...name].reduce((seed, letter) => (seed * 31 + letter.charCodeAt(0)) | 0, 0));
    for (let draw = 0; draw < ROUNDS * (MANY_ATTRIBUTES.test(name) ? 16 : 3); draw++) {
      const example = examples[name](random);
      const { seed, gradients } = await finiteDifferences(example, random);
      for (const declare of [fixedSizes, openSizes, unknownRanks]) {
        const model = differentiated(example, declare);
        if (!model) continue;
        const where = `${declare.name} ${summary(example)}`;
        const results = await runOnStock(model, { ...example.inputs, y_grad: seed }).catch((error) =>
          expect.fail(`${error} ${where}`),
        );
        for (const [output, expected] of Object.entries(gradients)) {
          expect(results[output].dims, `${output} ${where}`).toEqual(expected.dims);
          const [got, wanted] = [results[output], expected].map(toNumbers);
          const error = Math.max(...got.map((value, i) => Math.abs(value - wanted[i])));
          expect(error, `${output} ${where}`).toBeLessThan(TOLERANCE * Math.max(1, ...wanted.map(Math.abs)));
        }
      }
    }
  });
});

test('every rule has an example', () => {
  // Differences cannot judge a gradient that goes straight through a rounding: edge-values.test.ts does.
  expect(Object.keys(gradientRules).filter((key) => !(key in examples))).toEqual(['DequantizeLinear']);
});
