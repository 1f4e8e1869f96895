import * as ops from '../../../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { modelOf } from '../../../graph/edit.js';
import type { Dim, Value } from '../../../graph/model.js';
import { elementCount, type TensorData } from '../../../graph/tensor/tensor.js';
import { writeModel } from '../../../graph/onnx/write.js';

/** A model whose inputs are float32, and whose outputs are what `build` returns. */
export function modelFrom(
  inputs: Record<string, Dim[]>,
  build: (g: GraphBuilder, ...inputs: Value[]) => Record<string, Value>,
): Uint8Array {
  const g = ops.builderFor();
  const values = Object.entries(inputs).map(([name, dims]) => g.input(name, { type: 'float32', dims }));
  for (const [name, value] of Object.entries(build(g, ...values))) g.output(value, name);
  return writeModel(ops.attachFunctions(modelOf(g.graph)));
}

/** The terms of a smooth L1 loss against `target`: a custom node that keeps its input's shape. */
export function huber(
  g: GraphBuilder,
  x: Value,
  target: Value,
  reduction: number = ops.Reduction.none,
): Value {
  return ops.smoothL1Loss.call(
    g,
    [x, target, g.scalar(1), g.scalar(1)],
    { beta: 1, reduction },
    { name: 'huber' },
  )[0];
}

/** Standard nodes, a kernel, and standard nodes again. */
export const sandwich = modelFrom({ x: ['N', 12], target: ['N', 12] }, (g, x, target) => {
  const terms = huber(g, g.tanh(x), target);
  return { terms, y: g.mul(terms, x), total: g.sum(terms) };
});

/** One rank's share of a batch. */
export function rowsOf({ type, dims, data }: TensorData, start: number, end: number): TensorData {
  const row = elementCount(dims.slice(1));
  return { type, dims: [end - start, ...dims.slice(1)], data: data.slice(start * row, end * row) };
}
