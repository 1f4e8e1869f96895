// The transposed convolutions with which FCN enlarges each class's map of scores.
import { builderFor } from '../../../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { InputError } from '../../../graph/errors.js';
import type { Model, Node } from '../../../graph/model.js';
import { quoteAll } from '../../../graph/option-checks.js';
import { elementCount, tensorOf, toNumbers, type TensorData } from '../../../graph/tensor/tensor.js';
import { traceStored, traceWeights } from './weights.js';

/** Each class is enlarged on its own, by the filter that it had or else by the first class's. */
export function refittedUpsampler(g: GraphBuilder, node: Node, kept: readonly number[]): string {
  const name = traceStored(g, node.inputs[1]);
  const old = g.constantOf(g.value(name))!;
  const [stored, [, columns, ...sides]] = [toNumbers(old), old.dims];
  const [area, width] = [elementCount(sides), columns === 1 ? 1 : kept.length];
  const values = new Float32Array(kept.length * width * area);
  kept.forEach((known, label) => {
    const from = Math.max(known, 0);
    const start = (from * columns + (from % columns)) * area;
    values.set(stored.slice(start, start + area), (label * width + (label % width)) * area);
  });
  if (columns === 1) node.attributes = { ...node.attributes, group: { kind: 'int', value: kept.length } };
  return g.initializer(
    g.names.claim(`${name}/head`),
    tensorOf(old.type, [kept.length, width, ...sides], values),
  ).name;
}

function upsamplersOf({ graph }: Model, logits: string): string[] {
  try {
    return traceWeights(builderFor(graph), logits).flatMap(({ node, isUpsampler }) =>
      isUpsampler ? [node.inputs[1]] : [],
    );
  } catch (error) {
    if (error instanceof InputError) return [];
    throw error;
  }
}

function bilinear({ type, dims }: TensorData): TensorData {
  const [, columns, height, width] = dims;
  const tent = (at: number, size: number): number => 1 - Math.abs(at - (size - 1) / 2) / Math.ceil(size / 2);
  const values = Float32Array.from({ length: elementCount(dims) }, (_, at) => {
    const filter = Math.floor(at / (height * width));
    const isOwn = filter % columns === Math.floor(filter / columns) % columns;
    return isOwn ? tent(at % width, width) * tent(Math.floor(at / width) % height, height) : 0;
  });
  return tensorOf(type, dims, values);
}

/** FCN's nets leave them all zeros, for a script to fill. That would let no gradient through, so they become bilinear. */
export function startUpsamplers(model: Model, logits: string): string[] {
  const { initializers } = model.graph;
  const empty = [...new Set(upsamplersOf(model, logits))].filter(
    (name) =>
      initializers.get(name)?.dims.length === 4 && initializers.get(name)!.data.every((value) => !value),
  );
  for (const name of empty) initializers.set(name, bilinear(initializers.get(name)!));
  return empty.length > 0 ? [`The upsampling by ${quoteAll(empty)} was all zeros, and is now bilinear.`] : [];
}
