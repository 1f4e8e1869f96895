import { describe, expect, it } from 'vitest';
import { runtimeInfo } from '../../../custom-ops/node/index.js';
import { tensorOf, zeros } from '../../../graph/tensor/tensor.js';
import { Random } from '../../support/random.js';
import { batchNorm, ctc, dropBlock, sigmoidFocal, smoothL1, softmaxFocal, type Family } from './cases.js';
import { INSTRUCTION_SETS, requiresKernels, runKernel, withInstructionSet } from './run.js';

const floats = (...dims: number[]) => zeros('float32', dims);
const labels = (type, bad, dims = [8]) => ({ labels: tensorOf(type, dims, Array(8).fill(1).with(5, bad)) });
const plainSigmoid = { start_index: 1, background_label: 0, ignore_negative: 0 };
const plainCtc = { blank_first: 1, padding_mask: -1 };

/** A right node of x `[2, 3, 4]` (DropBlock: `[2, 3, 4, 5]`), then what is changed in it and the message. */
const MISTAKES: [Family, 'forward' | 'gradient', inputs: object, attributes: object, string][] = [
  [smoothL1, 'forward', { target: floats(23) }, {}, 'target must have 24 elements, but has shape [23]'],
  [smoothL1, 'forward', { inside: floats(4) }, {}, 'inside must have 1 or 24 elements'],
  [smoothL1, 'gradient', { outside: floats(0) }, {}, 'outside must have 1 or 24 elements'],
  [smoothL1, 'gradient', { dy: floats(2) }, { reduction: 1 }, 'dy must have 1 element,'],
  [smoothL1, 'gradient', { dy: floats() }, { reduction: 0 }, 'dy must have 24 elements'],
  [smoothL1, 'forward', {}, { beta: -1 }, 'beta must be at least 0, but is -1'],
  [smoothL1, 'forward', {}, { reduction: 4 }, 'reduction must lie in [0, 3], but is 4'],
  [sigmoidFocal, 'forward', { labels: floats(7) }, {}, 'labels must have 8 elements'],
  [sigmoidFocal, 'forward', { labels: zeros('uint8', [8]) }, {}, 'labels must be float32, int32 or int64'],
  [sigmoidFocal, 'forward', labels('int32', 4), plainSigmoid, 'label 4 at position 5 is neither ignored'],
  [sigmoidFocal, 'gradient', labels('int64', -2), plainSigmoid, 'label -2 at position 5'],
  [sigmoidFocal, 'gradient', labels('int64', 2 ** 32 + 1), plainSigmoid, 'label 4294967297 at position 5'],
  [sigmoidFocal, 'forward', labels('float32', NaN), { ignore_negative: 1 }, 'label nan at position 5'],
  [sigmoidFocal, 'forward', {}, { axis: 3 }, 'axis 3 is out of range for x of shape [2, 3, 4]'],
  [sigmoidFocal, 'forward', {}, { gamma: NaN }, 'gamma must be finite'],
  [softmaxFocal, 'forward', labels('int64', 3), {}, 'label 3 at position 5 is neither ignored nor in [0, 3)'],
  [softmaxFocal, 'gradient', labels('float32', -1), { ignore_labels: [] }, 'label -1 at position 5'],
  [softmaxFocal, 'gradient', labels('float32', 1e30), {}, 'label 1e+30 at position 5'],
  [softmaxFocal, 'forward', { labels: floats(2, 3) }, {}, 'labels must have 8 elements'],
  [ctc, 'forward', { labels: floats(4, 2) }, {}, 'labels must have shape [3, 2], but has shape [4, 2]'],
  [ctc, 'forward', { x: floats(2, 3) }, {}, 'x must have rank 3'],
  [ctc, 'forward', { x: floats(9, 2, 4), ...labels('int32', 0, [2, 4]) }, plainCtc, 'label 0 at [1, 1]'],
  [ctc, 'gradient', { x: floats(9, 2, 4), ...labels('int64', 4, [2, 4]) }, plainCtc, 'label 4 at [1, 1]'],
  [dropBlock, 'forward', {}, { block_size: 5 }, 'block_size 5 is larger than the 4 x 5 map'],
  [dropBlock, 'forward', {}, { block_size: 0 }, 'block_size must lie in [1, '],
  [dropBlock, 'forward', {}, { channels_last: 2 }, 'channels_last must lie in [0, 1]'],
  [dropBlock, 'gradient', { x: floats(4, 4) }, {}, 'x must have rank 4'],
  [dropBlock, 'forward', { keep_prob: floats(0) }, {}, 'keep_prob must have 1 element,'],
  [
    dropBlock,
    'forward',
    { keep_prob: tensorOf('float32', [], [1.5]) },
    {},
    'keep_prob must lie in [0, 1], but is 1.5',
  ],
  [dropBlock, 'forward', { random_state: zeros('int64', [1]) }, {}, 'random_state must have 2 elements'],
  [batchNorm, 'forward', { running_var: floats(4) }, {}, 'running_var must have 3 elements'],
  [batchNorm, 'forward', {}, { axis: -4 }, 'axis -4 is out of range'],
  [batchNorm, 'forward', {}, { epsilon: -1 }, 'epsilon must be at least 0'],
  [batchNorm, 'gradient', { dy: floats(2, 3, 5) }, {}, 'dy must have shape [2, 3, 4]'],
  [batchNorm, 'gradient', { statistics: floats(3, 3) }, {}, 'statistics must have shape [4, 3]'],
];

describe('a kernel', () => {
  requiresKernels();

  it.each(
    MISTAKES.map(([family, pass, inputs, attributes, message]) => ({
      family,
      pass,
      inputs,
      attributes,
      message,
    })),
  )('of $family.name names its node in: $message', async ({ family, pass, inputs, attributes, message }) => {
    const dims = family === dropBlock ? [2, 3, 4, 5] : [2, 3, 4];
    const right = family.make(new Random(0), dims, 1, 0)[pass === 'forward' ? 0 : 1];
    const wrong = {
      ...right,
      inputs: { ...right.inputs, ...inputs },
      attributes: { ...right.attributes, ...attributes },
    };
    await expect(runKernel(wrong)).rejects.toThrow(`${right.op.definition.name} node "node": ${message}`);
  });

  it('reports the first bad label on any number of threads', async () => {
    const [node] = softmaxFocal.make(new Random(0), [100000, 2], 1, 0);
    node.inputs.labels.data.fill(7n as never, 49000);
    await expect(runKernel(node, { threads: 4 })).rejects.toThrow('label 7 at position 49000 ');
  });
});

describe('DRAGON_ONNX_ISA', () => {
  requiresKernels();
  const chosenUnder = (name: string) => withInstructionSet(name, () => runtimeInfo().instructionSet);

  it('chooses each instruction set that the processor has', async () => {
    for (const name of INSTRUCTION_SETS) expect(await chosenUnder(name)).toBe(name);
  });

  it('is refused when misspelt', async () => {
    const [node] = smoothL1.make(new Random(0), [3], 0, 0);
    await expect(runKernel(node, { instructionSet: 'sse9' })).rejects.toThrow(
      'must be portable, avx2 or avx512',
    );
  });
});
