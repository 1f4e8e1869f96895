// Finds where a model scores classes.
import { builderFor } from '../../custom-ops/definitions/index.js';
import { attribute } from '../../graph/attributes.js';
import { DECODERS } from '../../graph/metadata/decoders.js';
import type { Dim, Model } from '../../graph/model.js';
import { isFloat } from '../../graph/tensor/data-type.js';
import type { TypedGraph } from '../../graph/typed-graph.js';
import { classLabelsOf, type ClassLabels } from '../prepare/losses/class-labels.js';
import { traceBackThrough, VIEWS } from '../prepare/tracing.js';

export interface Classifier extends Pick<ClassLabels, 'logits' | 'axis' | 'classes' | 'ignored'> {
  /** The input with the labels, where a loss reads them. */
  input?: string;
  /** False where each place of a map has a class. */
  onePerSample: boolean;
}

function isOnePerSample(dims: readonly Dim[] | undefined, axis: number): boolean {
  return !!dims && dims.every((size, other) => other === 0 || other === axis || size === 1);
}

function traceOutput(g: TypedGraph, output: string): Classifier[] {
  const last = g.producerOf(traceBackThrough(g, output, VIEWS));
  if (!last || last.opType === 'Sigmoid') return [];
  const isSoftmax = last.opType === 'Softmax' || last.opType === 'LogSoftmax';
  const { name, type, dims = [] } = g.value(isSoftmax ? last.inputs[0] : output);
  const axis = isSoftmax ? (attribute(last, 'axis', 'int', -1) + dims.length) % dims.length : 1;
  const classes = dims[axis];
  const fits =
    isFloat(type) && axis > 0 && typeof classes === 'number' && classes > 1 && isOnePerSample(dims, axis);
  return fits ? [{ logits: name, axis, classes, ignored: [], onePerSample: true }] : [];
}

/** The scores that softmax losses read, else those of the only such output. Auxiliary heads come before the main one. */
export function classifiersOf(model: Model): Classifier[] {
  const trained = classLabelsOf(model).filter(({ kind }) => kind === 'softmax');
  if (trained.length > 0)
    return trained.map((found) => ({ ...found, onePerSample: isOnePerSample(found.dims, found.axis) }));
  // A decoder's rows would pass for scores.
  if (DECODERS.read(model)) return [];
  const g = builderFor(model.graph);
  const found = model.graph.outputs.flatMap(({ name }) => traceOutput(g, name));
  return new Set(found.map(({ logits }) => logits)).size === 1 ? found.slice(0, 1) : [];
}
