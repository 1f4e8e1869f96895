// A classifier whose gradients fill two buckets: the last two layers' close the first.
import { attachFunctions, builderFor } from '../../../../custom-ops/definitions/index.js';
import { modelOf } from '../../../../graph/edit.js';
import { writeModel } from '../../../../graph/onnx/write.js';
import { tensorOf, type TensorData } from '../../../../graph/tensor/tensor.js';
import { convertSyncBatchNorm } from '../../../../index.js';
import type { Tensors } from '../../../support/cases.js';
import { Random } from '../../../support/random.js';
import { rowsOf } from '../../web/models.js';

const BATCH = 12;

export const OPTIMIZER = { type: 'sgd', learningRate: 0.01, momentum: 0.9 } as const;

export function wideNetwork({ normalised = true } = {}): Uint8Array {
  const [g, random] = [builderFor(), new Random(0)];
  const weight = (name: string, rows: number, columns: number) => {
    const data = new Float32Array(rows * columns).map(() => random.uniform(-2, 2) / Math.sqrt(rows));
    return g.initializer(name, { type: 'float32', dims: [rows, columns], data });
  };
  const vector = (name: string, value: number) =>
    g.initializer(name, tensorOf('float32', [2048], Array(2048).fill(value)));
  const layer = (x, name: string, rows: number, columns: number) =>
    g.op('Gemm', [x, weight(`${name}.weight`, rows, columns)], {}, { name });

  let x = layer(g.input('x', { type: 'float32', dims: ['N', 8] }), 'first', 8, 2048);
  if (normalised)
    x = g.op('BatchNormalization', [
      x,
      vector('scale', 1),
      vector('bias', 0),
      vector('mean', 0),
      vector('variance', 1),
    ]);
  const logits = layer(g.tanh(layer(g.tanh(x), 'wide', 2048, 2048)), 'last', 2048, 4);
  g.output(
    g.op('SoftmaxCrossEntropyLoss', [logits, g.input('labels', { type: 'int64', dims: ['N'] })]),
    'loss',
  );
  const model = writeModel(attachFunctions(modelOf(g.graph)));
  return normalised ? convertSyncBatchNorm(model) : model;
}

/** A rank's share of a step's batch. */
export function batchAt(step: number, { rank = 0, size = 1 } = {}): Tensors {
  const random = new Random(100 + step);
  const share = (whole: TensorData) => rowsOf(whole, (rank * BATCH) / size, ((rank + 1) * BATCH) / size);
  return {
    x: share(random.tensor([BATCH, 8])),
    labels: share(random.tensor([BATCH], 'int64', () => random.int(0, 3))),
  };
}
