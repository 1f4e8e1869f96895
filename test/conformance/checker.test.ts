// What we write, as ONNX's own checker and Python's onnxruntime see it.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { customOpsLibraryPath } from '../../custom-ops/node/index.js';
import { readNpz, writeNpz } from '../../graph/files/npz.js';
import { convert, differentiate, InputError } from '../../index.js';
import { Trainer } from '../../training/trainer/node-trainer.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { convertCase, loadCase, loadCases } from '../support/cases.js';
import { expectAllClose } from '../support/compare.js';
import { judge, requiresPython } from '../support/python.js';

const cases = loadCases('loss', 'norm', 'vision', 'glue', 'nets', 'modern', 'exported', 'dragon-models');

describe("ONNX's checker", () => {
  requiresPython('onnx');
  const [described, inferred, trained] = [temporaryFolder(), temporaryFolder(), temporaryFolder()];
  const save = (folder: string, name: string, model: Uint8Array) =>
    writeFileSync(join(folder, `${name.replace('/', ' ')}.onnx`), model);
  const faultsIn = async (folder: string) =>
    Object.entries<string>(JSON.parse(await judge('check_models.py', folder))).filter(([, fault]) => fault);

  it('passes every case whose inputs are described, and its gradients', async () => {
    for (const recorded of cases) {
      const { name, inputTypes, loss, gradients } = recorded;
      const { model } = convertCase(recorded, { inputs: inputTypes });
      save(described, name, model);
      if (loss)
        save(described, `${name} gradients`, differentiate(model, { loss, wrt: Object.keys(gradients!) }));
    }
    expect(await faultsIn(described)).toEqual([]);
  });

  it('refuses just those of the others that convert warned of', async () => {
    const warned: string[] = [];
    for (const recorded of cases) {
      try {
        const { model, report } = convertCase(recorded);
        save(inferred, recorded.name, model);
        if (report.warnings.some((warning) => /checker will refuse.* --input \S+=\w+:DIMS/.test(warning)))
          warned.push(`${recorded.name.replace('/', ' ')}.onnx`);
      } catch (error) {
        expect(error).toBeInstanceOf(InputError);
        expect(String(error)).toContain('--input');
      }
    }
    expect((await faultsIn(inferred)).map(([name]) => name).sort()).toEqual(warned.sort());
    expect(warned.filter((name) => name.startsWith('nets'))).toEqual([]);
  });

  it('passes the example, and what the Trainer exports with an attached loss', async () => {
    const example = (name: string) =>
      readFileSync(new URL(`../../models/digit-detector/${name}`, import.meta.url));
    save(trained, 'example', convert(example('graph.pbtxt'), { weights: example('weights.pkl') }).model);
    const recorded = loadCase('dragon-models/torch-linear-square-onnx');
    const trainer = await Trainer.create(convertCase(recorded).model, {
      loss: { type: 'SparseSoftmaxCrossEntropy', name: 'loss' },
    });
    save(trained, 'scores', await trainer.export());
    save(trained, 'loss', await trainer.export({ outputs: ['loss'] }));
    await trainer.release();
    expect(await faultsIn(trained)).toEqual([]);
  });
});

describe("Python's onnxruntime", () => {
  requiresPython('onnxruntime');
  const folder = temporaryFolder();

  it('loads the op library, and runs our kernels', async () => {
    const recorded = loadCase('nets/detector');
    const [model, inputs, outputs] = ['model.onnx', 'inputs.npz', 'outputs.npz'].map((name) =>
      join(folder, name),
    );
    writeFileSync(model, convertCase(recorded, { inputs: recorded.inputTypes }).model);
    writeFileSync(inputs, writeNpz(new Map(Object.entries(recorded.inputs))));
    const nodes = JSON.parse(
      await judge('run_with_library.py', customOpsLibraryPath(), model, inputs, outputs),
    );
    expect(nodes).toEqual(expect.arrayContaining(['SigmoidFocalLoss', 'SmoothL1Loss', 'SyncBatchNorm']));
    expectAllClose(Object.fromEntries(readNpz(readFileSync(outputs))), recorded.outputs);
  });
});
