import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import * as ort from 'onnxruntime-node';
import { expect, it, onTestFinished } from 'vitest';
import { createSession } from '../../../custom-ops/node/index.js';
import { GraphBuilder } from '../../../graph/builder.js';
import { modelOf } from '../../../graph/edit.js';
import { writeModelOfAnySize } from '../../../graph/onnx/external-data.js';
import { expectClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { runOnce, runOnStock } from '../../support/run.js';
import { expectRefusal } from './support.js';

const random = new Random(1);
const x = random.tensor([1500]);
const g = new GraphBuilder();
const weights = [[1500], [1], [1500], [1500]].map((dims, i) => g.initializer(`w${i}`, random.tensor(dims)));
g.output(
  weights.reduce((sum, weight) => g.mul(sum, weight), g.input('x', x)),
  'y',
);
const model = modelOf(g.graph);

it('writes one file where the weights fit', () => {
  expect(writeModelOfAnySize(model).externalData).toBeUndefined();
});

it('moves larger weights into files that onnxruntime reads, from memory or from beside the model', async () => {
  const expected = (await runOnStock(writeModelOfAnySize(model).model, { x })).y;
  const { model: bytes, externalData } = writeModelOfAnySize(model, 'net.data', 15000);
  expect(externalData!.map(({ path, data }) => [path, data.length])).toEqual([
    ['net.data', 8192 + 6000],
    ['net.data.1', 6000],
  ]);
  const folder = mkdtempSync(join(tmpdir(), 'external-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const path = join(folder, 'net.onnx');
  writeFileSync(path, bytes);
  for (const file of externalData!) writeFileSync(join(folder, file.path), file.data);

  for (const open of [
    () => ort.InferenceSession.create(path),
    () => createSession(path),
    () => createSession(bytes, { externalData }),
  ]) {
    expectClose((await runOnce(open(), { x })).y, expected, 'y', 0);
  }
});

it('keeps the data beside the model', () => {
  expectRefusal(() => writeModelOfAnySize(model, '../net.data', 15000), /plain file name/);
});
