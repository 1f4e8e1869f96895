// Files from PyTorch's default exporter, with their external data, against PyTorch's own gradients.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { createSession } from '../../custom-ops/node/index.js';
import { readNpz } from '../../graph/files/npz.js';
import { readModelOfAnySize } from '../../graph/onnx/external-data.js';
import { bytesOf } from '../../graph/tensor/tensor.js';
import { differentiate } from '../../training/autodiff/differentiate.js';
import { expectAllClose } from '../support/compare.js';
import { judge, requiresPython } from '../support/python.js';
import { runOnce } from '../support/run.js';

/** To try others: `EXPORTED_NETWORKS='resnet18 densenet121' npx vitest run test/conformance/pytorch-exporter`. */
const NAMES = (process.env.EXPORTED_NETWORKS ?? 'mobilenet vit decoder reader bags').split(' ');

describe("PyTorch's default exporter", () => {
  let folder: string;
  if (requiresPython('torch', 'torchvision', 'onnxscript')) {
    beforeAll(async () => {
      folder = mkdtempSync(join(tmpdir(), 'exported-'));
      await judge('export_networks.py', folder, ...NAMES);
    });
    afterAll(() => rmSync(folder, { recursive: true }));
  }

  test.each(NAMES)('%s', async (name) => {
    const read = (file: string) => new Uint8Array(readFileSync(join(folder, name, file)));
    const values = Object.fromEntries(readNpz(read('values.npz')));
    const path = 'model.onnx.data';
    const externalData = [{ path, data: read(path) }];
    const model = readModelOfAnySize(read('model.onnx'), externalData);
    // The exporter transposes some weights, and folds batch norms into others.
    const intact = [...model.graph.initializers]
      .filter(([key, tensor]) => key in values && !Buffer.compare(bytesOf(tensor), bytesOf(values[key])))
      .map(([key]) => key);
    const wrt = ['x', ...intact].filter((key) => `${key}_grad` in values);
    expect(wrt).not.toEqual([]);
    const session = createSession(differentiate(read('model.onnx'), { loss: 'y', wrt, externalData }), {
      intraOpNumThreads: 1,
    });
    const wanted = ['y', ...wrt.map((key) => `${key}_grad`)];
    expectAllClose(
      await runOnce(session, values),
      Object.fromEntries(wanted.map((key) => [key, values[key]])),
    );
  });
});
