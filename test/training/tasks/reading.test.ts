import { expect, it } from 'vitest';
import { range } from '../../../graph/shapes/dims.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { DIGIT_SIDE, type Digit } from '../../../models/digit-detector/digits.js';
import { loadDigits } from '../../../models/digit-detector/node-files.js';
import { Trainer } from '../../../node.js';
import { Random } from '../../support/random.js';
import { buildModel, numbers } from '../models.js';

const [HEIGHT, WIDTH, FRAMES, HIDDEN, CLASSES, LONGEST] = [14, 48, 12, 48, 11, 3];
const random = new Random(1);

/** Two convolutions, an LSTM in both directions, and scores for each frame. */
const crnn = buildModel((g) => {
  const weight = (name: string, dims: number[], fanIn: number) =>
    g.initializer(
      name,
      random.tensor(dims, 'float32', () => random.normal(0, fanIn ** -0.5)),
    );
  const conv = (x, name: string, from: number, to: number) =>
    g.relu(
      g.op('Conv', [x, weight(name, [to, from, 3, 3], 4.5 * from)], { pads: [1, 1, 1, 1], strides: [2, 2] }),
    );
  const maps = conv(
    conv(g.input('x', { type: 'float32', dims: ['N', 1, HEIGHT, WIDTH] }), 'conv1', 1, 12),
    'conv2',
    12,
    24,
  );
  const frames = g.reshape(g.transpose(maps, [3, 0, 1, 2]), [FRAMES, -1, 96]);
  const weights = [
    weight('w', [2, 4 * HIDDEN, 96], 96),
    weight('r', [2, 4 * HIDDEN, HIDDEN], HIDDEN),
    weight('b', [2, 8 * HIDDEN], 100),
  ];
  const states = g.op('LSTM', [frames, ...weights], { hidden_size: HIDDEN, direction: 'bidirectional' });
  const joined = g.reshape(g.transpose(states, [0, 2, 1, 3]), [FRAMES, -1, 2 * HIDDEN]);
  g.output(g.op('MatMul', [joined, weight('head', [2 * HIDDEN, CLASSES], HIDDEN)]), 'scores');
});

/** Strings of one to three digits at half their size. Class 0 is the blank. */
function strings(digits: readonly Digit[], count: number) {
  const [pixels, labels] = [
    new Float32Array(count * HEIGHT * WIDTH),
    Array<number>(count * LONGEST).fill(-1),
  ];
  for (const sample of range(0, count)) {
    const shift = random.int(0, WIDTH - LONGEST * HEIGHT);
    for (const place of range(0, random.int(1, LONGEST))) {
      const digit = random.pick(digits);
      labels[sample * LONGEST + place] = digit.label + 1;
      digit.pixels.forEach((ink, i) => {
        const [y, x] = [Math.floor(i / DIGIT_SIDE) >> 1, (i % DIGIT_SIDE) >> 1];
        pixels[(sample * HEIGHT + y) * WIDTH + shift + place * HEIGHT + x] += ink / 4;
      });
    }
  }
  return {
    x: tensorOf('float32', [count, 1, HEIGHT, WIDTH], pixels),
    labels: tensorOf('int32', [count, LONGEST], labels),
  };
}

it('a small CRNN learns to read strings of digits with CTC', async () => {
  const [digits, steps, count] = [loadDigits(), 700, 200];
  const trainer = await Trainer.create(crnn, {
    loss: { type: 'CTCLoss' },
    optimizer: { type: 'adam', learningRate: 0.01, clipGlobalNorm: 5, schedule: { type: 'cosine', steps } },
    intraOpNumThreads: 1,
  });
  while (trainer.steps < steps) await trainer.step(strings(digits.training, 16));
  const { x, labels } = strings(digits.unseen, count);
  const scores = numbers((await trainer.evaluate({ x })).scores);
  await trainer.release();
  const right = range(0, count).filter((sample) => {
    const path = range(0, FRAMES).map((frame) => {
      const own = scores.slice((frame * count + sample) * CLASSES, (frame * count + sample + 1) * CLASSES);
      return own.indexOf(Math.max(...own));
    });
    const read = path.filter((label, frame) => label > 0 && label !== path[frame - 1]);
    return (
      read.join() ===
      numbers(labels)
        .slice(sample * LONGEST, (sample + 1) * LONGEST)
        .filter((label) => label > 0)
        .join()
    );
  });
  expect(right.length / count, 'the share of whole strings').toBeGreaterThan(0.8);
});
