// Gives a model's last layer another number of classes.
import { builderFor } from '../../../custom-ops/definitions/index.js';
import type { Random } from '../../../data/random.js';
import { attribute } from '../../../graph/attributes.js';
import { END, type GraphBuilder } from '../../../graph/builder.js';
import { definedNames, prune, renameTensors } from '../../../graph/edit.js';
import { InputError, quote } from '../../../graph/errors.js';
import { readTrainingInfo, recordTrainingInfo } from '../../../graph/metadata/training-info.js';
import type { Dim, Model, Node } from '../../../graph/model.js';
import { withoutPrivateDims } from '../../../graph/shapes/dims.js';
import { elementCount, tensorOf, toNumbers } from '../../../graph/tensor/tensor.js';
import { traceBackThrough } from '../../prepare/tracing.js';
import { refittedUpsampler } from './upsamplers.js';
import { traceStored, traceWeights, type ClassWeight } from './weights.js';

export interface HeadChange {
  logits: string;
  /** Its classes lie on the last axis, and its filters go by anchor and then class. Otherwise they lie on axis 1. */
  classesLast?: boolean;
  /** How many classes the head has now. */
  classes: number;
  /** For each new class, the old one whose weights it takes, or -1. */
  kept: readonly number[];
  /** Of new weights; by default as PyTorch draws them. */
  deviation?: number;
  bias: number;
  random: Random;
}

/** A class may have several channels in a row, one for each anchor. */
function refitted(g: GraphBuilder, { node, input, axis, isBias }: ClassWeight, change: HeadChange): string {
  const { name, type, dims } = g.value(node.inputs[input]) as {
    name: string;
    type: 'float32';
    dims: number[];
  };
  const isTransposed = traceStored(g, name) !== traceBackThrough(g, name, ['Identity', 'Cast']);
  const stored = toNumbers(g.constantOf(g.value(traceStored(g, name)))!);
  const old = (at: number): number =>
    stored[isTransposed ? (at % dims[1]) * dims[0] + Math.floor(at / dims[1]) : at];
  const run = change.classesLast
    ? elementCount(dims.slice(axis + 1))
    : elementCount(dims.slice(axis)) / change.classes;
  const reach = change.deviation
    ? Math.sqrt(3) * change.deviation
    : Math.sqrt(dims[axis] / elementCount(dims));
  const sizes = dims.with(axis, (dims[axis] / change.classes) * change.kept.length);
  const values = Array.from({ length: elementCount(sizes) }, (_, at) => {
    const [outer, from] = [
      Math.floor(at / run / change.kept.length),
      change.kept[Math.floor(at / run) % change.kept.length],
    ];
    if (from >= 0) return old((outer * change.classes + from) * run + (at % run));
    return isBias ? change.bias : (2 * change.random() - 1) * reach;
  });
  return g.initializer(g.names.claim(`${traceStored(g, name)}/head`), tensorOf(type, sizes, values)).name;
}

/** Only the channels change. The other sizes may be computed at run time. */
function resizeChannels(g: GraphBuilder, node: Node, count: number): void {
  const { nodes } = g.graph;
  if (!node.inputs[3] || attribute(node, 'axes', 'ints', [1]).every((axis) => axis !== 1)) return;
  const [known, before] = [g.constantOf(g.value(node.inputs[3])), nodes.length];
  const old = g.value(node.inputs[3]);
  const sizes = known
    ? g.ints(toNumbers(known).with(1, count))
    : g.ints([g.slice(old, [0], [1]), count, g.slice(old, [2], [END])]);
  // What computes them must come before their reader, and constants are shared with later nodes.
  const added = nodes.splice(before);
  const constants = nodes.filter(({ opType }) => opType === 'Constant');
  const others = nodes.filter(({ opType }) => opType !== 'Constant');
  g.graph.nodes = [...constants, ...others.toSpliced(others.indexOf(node), 0, ...added)];
  node.inputs = node.inputs.with(3, sizes.name);
}

function resize(g: GraphBuilder, reshape: Node, { classes, kept, classesLast }: HeadChange): void {
  if (reshape.opType === 'Resize') return resizeChannels(g, reshape, kept.length);
  const [shape, classAxis] = [g.contentsOf(g.value(reshape.inputs[1])), classesLast ? -1 : 1];
  if (shape?.at(classAxis) !== classes) return;
  const sizes = shape
    .map((size, axis) => (typeof size === 'number' ? size : axis === 0 ? 0 : -1))
    .with(classAxis, kept.length);
  const list = g.ints(sizes);
  // It must come before its reader.
  const constant = g.producerOf(list.name)!;
  g.graph.nodes = [constant, ...g.graph.nodes.filter((node) => node !== constant)];
  Object.assign(reshape, { inputs: [reshape.inputs[0], list.name], attributes: {} });
}

/** Refits the layers that make each head's logits, all at once since later nodes may join them. The weights keep their names. */
export function refitHeads(model: Model, changes: readonly HeadChange[]): void {
  const { graph } = model;
  const g = builderFor(graph);
  const widthOf = (typed: GraphBuilder, { logits, classesLast }: HeadChange): number =>
    Number(typed.value(logits).dims?.at(classesLast ? -1 : 1));
  // The levels of a detector share their head.
  const successors = new Map<string, string>();
  const upsamplers = new Set<string>();
  const traces = changes.map((change) => {
    const reshapes: Node[] = [];
    return { change, reshapes, weights: traceWeights(g, change.logits, reshapes, change.classesLast) };
  });
  for (const { change, reshapes, weights } of traces) {
    for (const weight of weights) {
      const { node, input } = weight;
      const stored = traceStored(g, node.inputs[input]);
      // Two heads may share a layer.
      if ([...successors.values()].includes(stored)) continue;
      if (!successors.has(stored))
        successors.set(
          stored,
          weight.isUpsampler ? refittedUpsampler(g, node, change.kept) : refitted(g, weight, change),
        );
      if (weight.isUpsampler) upsamplers.add(stored);
      node.inputs = node.inputs.with(input, successors.get(stored)!);
    }
    for (const reshape of new Set(reshapes)) resize(g, reshape, change);
  }
  graph.valueInfo = [];
  prune(graph);
  const taken = new Set(definedNames(graph));
  const names = new Map(
    Array.from(successors, ([stored, successor]) => [successor, taken.has(stored) ? successor : stored]),
  );
  renameTensors(graph, names);

  const after = builderFor({ ...graph, outputs: [] });
  graph.outputs = graph.outputs.map((output) => {
    const dims = withoutPrivateDims(after.value(output.name).dims);
    const isChanged = (size: Dim, axis: number): boolean =>
      typeof dims?.[axis] === 'number'
        ? typeof size === 'number'
        : axis < 2 && changes.some(({ classes }) => size === classes);
    return {
      ...output,
      dims: output.dims?.map((size, axis) => (isChanged(size, axis) ? (dims?.[axis] ?? null) : size)),
    };
  });
  for (const change of changes) {
    const { logits, classes, kept } = change;
    if (widthOf(after, change) !== ((widthOf(g, change) || classes) / classes) * kept.length)
      throw new InputError(
        `Cannot fit ${quote(logits)} to ${kept.length} classes. Give the model data with ${classes}.`,
      );
  }
  const info = readTrainingInfo(model);
  // A new head must learn, even where the old one was frozen.
  const added = [...names.values()].filter(
    (name) => !upsamplers.has(name) && !info?.parameters.some((parameter) => parameter.name === name),
  );
  if (info)
    recordTrainingInfo(model, {
      ...info,
      parameters: [...info.parameters, ...added.map((name) => ({ name, learningRate: 1, weightDecay: 1 }))],
    });
}

/** How many features the head reads at each place. */
export function headWidth(g: GraphBuilder, head: Pick<HeadChange, 'logits' | 'classesLast'>): number {
  const { node, axis } = traceWeights(g, head.logits, [], head.classesLast).find(({ isBias }) => !isBias)!;
  return g.value(node.inputs[1]).dims![1 - axis] as number;
}
