import * as web from 'onnxruntime-web';
import { describe, expect, test } from 'vitest';
import { convert } from '../../converters/convert.js';
import { builderFor } from '../../custom-ops/definitions/index.js';
import { createSession } from '../../custom-ops/node/index.js';
import { isFloat } from '../../graph/tensor/data-type.js';
import { readModel } from '../../graph/onnx/read.js';
import { operatorKey } from '../../graph/shapes/rule.js';
import { differentiate } from '../../training/autodiff/differentiate.js';
import { differentiableInputs } from '../../training/autodiff/flow.js';
import { gradientRules } from '../../training/autodiff/rules/index.js';
import { loadCase, loadCases, type Case } from '../support/cases.js';
import { expectAllClose } from '../support/compare.js';
import { runOnce, runOnStock } from '../support/run.js';
import { symbolicTypes } from '../support/symbolic-types.js';

web.env.wasm.numThreads = 1;

const all = loadCases('loss', 'norm', 'vision', 'glue', 'nets', 'pytorch', 'modern', 'exported');
const differentiable = all.filter(({ loss }) => loss);

function forwardModel(recorded: Case, inputs = recorded.inputTypes): Uint8Array {
  const graph = recorded.read(recorded.graph);
  if (recorded.name.startsWith('pytorch/')) return graph;
  return convert(graph, { weights: recorded.weights ? recorded.read(recorded.weights) : undefined, inputs })
    .model;
}

function withGradients(recorded: Case, inputs?: Case['inputTypes']): Uint8Array {
  return differentiate(forwardModel(recorded, inputs), {
    loss: recorded.loss!,
    wrt: Object.keys(recorded.gradients!),
  });
}

function expectedOf({ outputs, gradients }: Case) {
  const named = Object.entries(gradients!).map(([name, gradient]) => [`${name}_grad`, gradient]);
  return { ...outputs, ...Object.fromEntries(named) };
}

describe.each(differentiable)('$name', (recorded) => {
  const { inputs } = recorded;

  test('matches on our backend, on stock onnxruntime-node and on stock onnxruntime-web', async () => {
    const model = withGradients(recorded);
    expectAllClose(
      await runOnce(createSession(model, { intraOpNumThreads: 1 }), inputs),
      expectedOf(recorded),
    );
    expectAllClose(await runOnStock(model, inputs), expectedOf(recorded));
    expectAllClose(await runOnce(web.InferenceSession.create(model), inputs), expectedOf(recorded));
  });

  if (recorded.dialect === 'onnx') return;
  test('matches with symbolic sizes', async () => {
    expectAllClose(
      await runOnStock(withGradients(recorded, symbolicTypes(recorded)), inputs),
      expectedOf(recorded),
    );
  });
});

test('the detector needs no options: its graph recorded the losses and the parameters', async () => {
  const recorded = loadCase('nets/detector');
  expectAllClose(
    await runOnStock(differentiate(forwardModel(recorded)), recorded.inputs),
    expectedOf(recorded),
  );
});

test('every operator that the converter emits has a rule, or passes no gradient', () => {
  const missing = all.flatMap((recorded) => {
    const g = builderFor(readModel(forwardModel(recorded)).graph);
    return g.graph.nodes
      .filter(({ outputs }) => outputs.some((name) => name && isFloat(g.value(name).type)))
      .filter((node) => differentiableInputs(g, node).some(Boolean))
      .map(operatorKey)
      .filter((key) => !(key in gradientRules));
  });
  expect(missing).toEqual([]);
});
