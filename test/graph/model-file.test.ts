import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { InputError, quote } from '../../graph/errors.js';
import { writeFilesAtomically } from '../../graph/files/node-files.js';
import { readArray } from '../../graph/files/numpy-array.js';
import { readTrainingInfo, recordTrainingInfo } from '../../graph/metadata/training-info.js';
import { readModelOfAnySize, writeModelOfAnySize } from '../../graph/onnx/external-data.js';
import { readModel } from '../../graph/onnx/read.js';
import { writeModel } from '../../graph/onnx/write.js';
import { isDeferred, reshaped } from '../../graph/tensor/deferred.js';
import { fromFloat16, toFloat16 } from '../../graph/tensor/float16.js';
import { bytesOf } from '../../graph/tensor/tensor.js';
import { loadCases } from '../support/cases.js';
import { expectAllClose } from '../support/compare.js';
import { Random } from '../support/random.js';
import { runOnStock } from '../support/run.js';

const exports = loadCases('pytorch');
const bytes = exports[0].read(exports[0].graph);

describe('ONNX files', () => {
  it.each(exports)('$name computes the same after a round trip', async ({ read, graph, inputs, outputs }) => {
    expectAllClose(await runOnStock(writeModel(readModel(read(graph))), inputs), outputs);
  });

  it('refuses every truncation', () => {
    for (let length = 0; length < bytes.length; length += 97) {
      expect(() => readModel(bytes.subarray(0, length))).toThrow(InputError);
    }
  });

  it.each([Infinity, 6000])('decodes deferred weights straight into files of %d bytes', (mostBytes) => {
    const wanted = new Random(3).tensor([1, 1200]);
    const bigEndian = Buffer.from(bytesOf(wanted)).swap32();
    const encoded = { length: bigEndian.length, decode: (target) => target.set(bigEndian) };
    const weight = reshaped(
      readArray({ descr: '>f4', dims: [1200], fortranOrder: true }, encoded),
      [1, 1200],
    );
    const model = readModel(bytes);
    model.graph.initializers.set('first', weight).set('plain', wanted).set('second', weight);
    const { model: file, externalData = [] } = writeModelOfAnySize(model, 'data', mostBytes);
    expect(isDeferred(weight)).toBe(true);
    const { initializers } = readModelOfAnySize(file, externalData).graph;
    for (const name of ['first', 'plain', 'second'])
      expect(initializers.get(name)!.data).toEqual(wanted.data);
  });

  it('keeps training information, and refuses that of a later format', () => {
    const model = readModel(bytes);
    const info = { losses: [{ name: 'loss', weight: 2 }], parameters: [] };
    recordTrainingInfo(model, info);
    expect(readTrainingInfo(readModel(writeModel(model)))).toEqual(info);
    model.metadata.set('dragon-onnx.format', '2');
    expect(() => readTrainingInfo(model)).toThrow(/Upgrade/);
  });
});

it('rounds to every float16, with ties to even', () => {
  for (let bits = 0; bits < 0x7c00; bits++) {
    const [value, next] = [fromFloat16(bits), bits === 0x7bff ? 65536 : fromFloat16(bits + 1)];
    const rounded = [value, -value, (value + next) / 2].map(toFloat16);
    if (`${rounded}` !== `${[bits, bits | 0x8000, bits + (bits % 2)]}`)
      expect.fail(`${value} gave ${rounded}`);
  }
  expect([1, 65504, 2 ** -24].map(toFloat16)).toEqual([0x3c00, 0x7bff, 1]);
});

it('quotes names so that they cannot drive a terminal', () => {
  expect(quote('a\x1b[2J\n\u202e')).toBe("'a\\u001b[2J\\u000a\\u202e'");
});

it('replaces no file when one of several cannot be written', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'files-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, 'kept'), 'old');
  mkdirSync(join(folder, 'folder'));
  for (const bad of ['absent/file', 'folder']) {
    const files = new Map(['kept', bad].map((name) => [join(folder, name), 'new']));
    await expect(writeFilesAtomically(files)).rejects.toThrow(/Cannot write .*folder/);
    expect([readdirSync(folder), readFileSync(join(folder, 'kept'), 'utf8')]).toEqual([
      ['folder', 'kept'],
      'old',
    ]);
  }
});
