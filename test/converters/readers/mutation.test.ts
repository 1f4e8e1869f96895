import { expect, it } from 'vitest';
import { convert } from '../../../converters/convert.js';
import { readSource, readWeights } from '../../../converters/readers/index.js';
import { InputError } from '../../../graph/errors.js';
import { concatBytes } from '../../../graph/files/bytes.js';
import { readNpy, writeNpy } from '../../../graph/files/npy.js';
import { writeSafetensors } from '../../../graph/files/safetensors.js';
import { loadCase } from '../../support/cases.js';
import { Random } from '../../support/random.js';
import { bytes, fixture } from './support.js';

const ROUNDS = Number(process.env.DRAGON_ONNX_MUTATIONS ?? 300);
const AWKWARD = [
  '\0',
  '\xff\xff\xff\x7f',
  '\xff'.repeat(9),
  '-',
  '9999999999',
  '{',
  '}',
  '"',
  '\\',
  '\n',
  '0',
];

function mutate(file: Uint8Array, random: Random): Uint8Array {
  const at = random.int(0, file.length - 1);
  const from = random.int(0, file.length - 1);
  const awkward = bytes(random.pick(AWKWARD));
  const [removed, inserted] = random.pick<[number, Uint8Array]>([
    [1, Uint8Array.of(file[at] ^ (1 << random.int(0, 7)))],
    [1, Uint8Array.of(random.int(0, 255))],
    [awkward.length, awkward],
    [0, awkward],
    [random.int(1, 20), bytes('')],
    [0, file.subarray(from, from + random.int(1, 60))],
    [file.length, bytes('')],
  ]);
  return concatBytes([file.subarray(0, at), inserted, file.subarray(at + removed)]);
}

const detector = loadCase('nets/detector');
const modern = loadCase('modern/classifier-head');
const tensors = readWeights(fixture('types.npz'));
const weights = detector.read('weights.bin');

it.each<[string, Uint8Array, (file: Uint8Array) => unknown]>([
  ['text GraphDef', modern.read('graph.pbtxt'), readSource],
  ['binary GraphDef of 2019', detector.read('graph.pb'), readSource],
  ['binary GraphDef of 2024', modern.read('graph.pb'), readSource],
  ['.prototxt', detector.read('net.prototxt'), (file) => convert(file, { weights })],
  ['exported ONNX', loadCase('exported/channel-norm-aten').read('model.onnx'), convert],
  ['.caffemodel', detector.read('net.caffemodel'), readWeights],
  ['pickle of protocol 0', fixture('protocol0.pkl'), readWeights],
  ['pickle of Python 2', fixture('python2-protocol0.pkl'), readWeights],
  ['pickle of protocol 2', fixture('ordered.pkl'), readWeights],
  ['pickle of protocol 5', fixture('fortran-protocol5.pkl'), readWeights],
  ['stored .npz', fixture('stored.npz'), readWeights],
  ['compressed .npz', fixture('compressed.npz'), readWeights],
  ['.npy', writeNpy(tensors.get('cube')!), readNpy],
  ['safetensors', writeSafetensors(tensors), readWeights],
])('a damaged %s is read, or refused with an InputError', (_, original, parse) => {
  const random = new Random(original.length);
  let refusals = 0;
  for (let round = 0; round < ROUNDS; round++) {
    const once = mutate(original, random);
    try {
      parse(round % 2 === 0 || once.length === 0 ? once : mutate(once, random));
    } catch (error) {
      if (!(error instanceof InputError)) throw new Error(`Round ${round} crashed.`, { cause: error });
      expect(error.message.replaceAll('\n', '')).not.toMatch(/\p{Cc}/u);
      refusals++;
    }
  }
  expect(refusals).toBeGreaterThan(ROUNDS / 4);
});
