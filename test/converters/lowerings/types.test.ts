import { describe, it } from 'vitest';
import { convert } from '../../../converters/convert.js';
import { readWeights } from '../../../converters/readers/index.js';
import { createSession } from '../../../custom-ops/node/index.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import { tensorOf, toNumbers, type TensorData } from '../../../graph/tensor/tensor.js';
import { loadCases, type Case, type Tensors } from '../../support/cases.js';
import { expectClose } from '../../support/compare.js';
import { runOnce, runOnStock } from '../../support/run.js';

function retyped(tensor: TensorData, type: DataType): TensorData {
  return tensor.type === 'float32' ? tensorOf(type, tensor.dims, toNumbers(tensor)) : tensor;
}

function allRetyped(tensors: Iterable<[string, TensorData]>, type: DataType): Tensors {
  return Object.fromEntries(Array.from(tensors, ([name, tensor]) => [name, retyped(tensor, type)]));
}

/** The operator under test, leaving out the sum that only serves its gradient. */
function outputOf(recorded: Case): string {
  return recorded.y ?? Object.keys(recorded.outputs)[0];
}

async function expectCaseIn(type: DataType, recorded: Case, tolerance: number) {
  const inputs = allRetyped(Object.entries(recorded.inputs), type);
  const stored = recorded.weights ? readWeights(recorded.read(recorded.weights)) : new Map();
  // With float16 data, Dragon keeps the parameters of its norms in float32.
  const weights = recorded.name.startsWith('norm/') ? stored : allRetyped(stored, type);
  const name = outputOf(recorded);
  const { model } = convert(recorded.read(recorded.graph), { weights, inputs, outputs: [name] });
  const expected = retyped(recorded.outputs[name], type);
  expectClose((await runOnStock(model, inputs))[name], expected, name, tolerance);
  expectClose(
    (await runOnce(createSession(model, { intraOpNumThreads: 1 }), inputs))[name],
    expected,
    name,
    tolerance,
  );
}

describe.each(loadCases('norm', 'vision', 'glue', 'loss'))('$name', (recorded) => {
  // float16 holds 11 bits, and both the inputs and the result are rounded to it.
  it('runs in float16', () => expectCaseIn('float16', recorded, 2 ** -8));
  it('runs in float64', () => expectCaseIn('float64', recorded, 1e-4));
});
