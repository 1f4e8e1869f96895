// The program in which native binaries are tried before a user's process loads them. It goes through what differs
// between systems (loading, vector code, threads, memory, exceptions), and prints one line.
import { writeSync } from 'node:fs';
import { attachFunctions, builderFor } from '../custom-ops/definitions/index.js';
import { trainingBatchNorm } from '../custom-ops/layers/blocks.js';
import { createProcessGroup } from '../custom-ops/node/index.js';
import { loadNative } from '../custom-ops/node/native/addon.js';
import { NOT_LOADED, PASSED } from '../custom-ops/node/platform/trial.js';
import type { GraphBuilder } from '../graph/builder.js';
import { modelOf } from '../graph/edit.js';
import { messageOf } from '../graph/errors.js';
import type { Value } from '../graph/model.js';
import { writeModel } from '../graph/onnx/write.js';
import { elementCount, tensorOf, type TensorData } from '../graph/tensor/tensor.js';
import { Trainer } from '../training/trainer/node-trainer.js';

/** Of three steps on the whole batch, as standard nodes give them on stock onnxruntime. */
const KNOWN_LOSSES = [0.1955604, 0.192465, 0.1872987];
const TOLERANCE = 1e-4;
const RANKS = [0, 1];

function waves(dims: number[], phase: number, mean: number = 0): TensorData {
  const values = Array.from({ length: elementCount(dims) }, (_, i) => mean + 0.3 * Math.sin(phase + i * i));
  return tensorOf('float32', dims, values);
}

function modelFrom(build: (g: GraphBuilder) => void): Uint8Array {
  const g = builderFor();
  build(g);
  return writeModel(attachFunctions(modelOf(g.graph)));
}

function network(g: GraphBuilder): void {
  let count = 0;
  const weight = (dims: number[], mean?: number): Value =>
    g.initializer(`w${++count}`, waves(dims, count, mean));
  const pads = [1, 1, 1, 1];
  const x = g.input('x', { type: 'float32', dims: ['N', 3, 32, 32] });
  const stem = g.op('Conv', [x, weight([16, 3, 3, 3])], { pads });
  const norm = { scale: weight([16], 1), bias: weight([16]), mean: weight([16]), variance: weight([16], 1) };
  const options = { axis: 1, epsilon: 1e-5, momentum: 0.9, synchronize: true };
  const [normal] = trainingBatchNorm(g, stem, norm, options);
  const pooled = g.op('MaxPool', [g.relu(normal)], { kernel_shape: [2, 2], strides: [2, 2] });
  const inner = g.tanh(g.op('Conv', [pooled, weight([16, 16, 3, 3])], { pads }));
  const depthwise = g.op('Conv', [inner, weight([16, 1, 3, 3])], { pads, group: 16 });
  const logits = g.op('MatMul', [g.mean(depthwise, [2, 3]), weight([16, 3])]);
  g.output(logits, 'logits');
}

async function lossesOfRank(rank: number): Promise<number[]> {
  const group = await createProcessGroup({ backend: 'local', name: 'trial', rank, size: RANKS.length });
  const trainer = await Trainer.create(modelFrom(network), {
    group,
    loss: { type: 'SoftmaxFocalLoss', reduction: 'mean' },
    optimizer: { type: 'sgd', learningRate: 0.1, momentum: 0.9, weightDecay: 0 },
    intraOpNumThreads: 2,
    logSeverityLevel: 4,
  });
  const feeds = { x: waves([2, 3, 32, 32], rank), labels: tensorOf('int64', [2], [rank, 2]) };
  const losses: number[] = [];
  while (losses.length < KNOWN_LOSSES.length) losses.push((await trainer.step(feeds)).loss);
  // An error that starts in the addon, and passes through a kernel and onnxruntime.
  if (rank === 0 && (await trainer.step(feeds).catch(() => undefined)))
    throw new Error('a step went on without one of its ranks');
  await group.close();
  await trainer.release();
  return losses;
}

function stop(message: string, status: number): never {
  writeSync(1, `${message.replaceAll('\n', ' ')}\n`);
  process.exit(status);
}

const native = loadNative();
if ('reason' in native) stop(native.reason, NOT_LOADED);
try {
  const [losses] = await Promise.all(RANKS.map(lossesOfRank));
  if (!losses.every((loss, step) => Math.abs(loss / KNOWN_LOSSES[step] - 1) < TOLERANCE))
    throw new Error(`the losses are ${losses.join(', ')}, and not ${KNOWN_LOSSES.join(', ')}`);
  console.log(PASSED);
} catch (error) {
  stop(messageOf(error), 1);
}
