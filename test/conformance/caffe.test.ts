import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { createSession } from '../../custom-ops/node/index.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { convertCase, loadCases } from '../support/cases.js';
import { expectAllClose } from '../support/compare.js';
import { judge, requiresPython } from '../support/python.js';
import { runOnce, runOnStock } from '../support/run.js';

const cases = loadCases('caffe');

describe.each(cases)('$name', (recorded) => {
  it.each([
    ['as it declares its inputs', undefined],
    ['with fixed sizes', recorded.inputTypes],
  ])('matches on stock onnxruntime and on our backend, %s', async (_, inputs) => {
    const { model, report } = convertCase(recorded, { inputs });
    expect(report.outputs.map(({ name }) => name).sort()).toEqual(Object.keys(recorded.outputs).sort());
    expectAllClose(await runOnStock(model, recorded.inputs), recorded.outputs);
    const session = createSession(model, { intraOpNumThreads: 1 });
    expectAllClose(await runOnce(session, recorded.inputs), recorded.outputs);
  });
});

describe("ONNX's checker", () => {
  requiresPython('onnx');
  const folder = temporaryFolder();

  it('passes every Caffe case', async () => {
    cases.forEach((recorded) => {
      for (const [kind, inputs] of Object.entries({ open: undefined, fixed: recorded.inputTypes }))
        writeFileSync(
          join(folder, `${recorded.name.slice(6)} ${kind}.onnx`),
          convertCase(recorded, { inputs }).model,
        );
    });
    const faults = Object.entries(JSON.parse(await judge('check_models.py', folder)));
    expect(faults).toHaveLength(2 * cases.length);
    expect(faults.filter(([, fault]) => fault)).toEqual([]);
  });
});
