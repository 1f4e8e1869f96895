// FCN's nets leave their upsampling layers empty and frozen, and a script fills them before training.
import { builderFor } from '../../../custom-ops/definitions/index.js';
import { InputError } from '../../../graph/errors.js';
import type { Model } from '../../../graph/model.js';
import { quoteAll } from '../../../graph/option-checks.js';
import { elementCount, tensorOf, type TensorData } from '../../../graph/tensor/tensor.js';
import { traceWeights } from './refit.js';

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

/** One that is all zeros would let no gradient through, so it becomes bilinear. */
export function startUpsamplers(model: Model, logits: string): string[] {
  const { initializers } = model.graph;
  const empty = [...new Set(upsamplersOf(model, logits))].filter(
    (name) =>
      initializers.get(name)?.dims.length === 4 && initializers.get(name)!.data.every((value) => !value),
  );
  for (const name of empty) initializers.set(name, bilinear(initializers.get(name)!));
  return empty.length > 0 ? [`The upsampling by ${quoteAll(empty)} was all zeros, and is now bilinear.`] : [];
}
