// Tells the weights that have been trained from those that were just drawn.
import { attribute } from '../../../graph/attributes.js';
import { traceBack } from '../../../graph/edit.js';
import { FRESH_WEIGHTS } from '../../../graph/metadata/fresh.js';
import type { Model, Node } from '../../../graph/model.js';
import { convertTensor, type TensorData } from '../../../graph/tensor/tensor.js';
import { weightsOf } from '../../prepare/master-weights.js';
import { readersIn, usesOf } from '../../prepare/tracing.js';

/** A convolution or a fully connected layer. */
interface Layer {
  nodes: Node[];
  /** How many numbers make each of its outputs. */
  fanIn: number;
  /** The norm that reads its output: one with stored statistics, or one that measures them and so undoes any drift. */
  norm?: 'frozen' | 'live';
}

/** The part of a weight that is looked at. Less says too little. */
const [ROWS, COLUMNS] = [
  { least: 16, most: 128 },
  { least: 64, most: 512 },
];
/** Uniform draws give 0.4 and normal ones 1, give or take 0.2 with the fewest columns. */
const TRAINED_FROM = 2;
/** Less may be a fixed table, such as a filter bank, in a model that has learnt nothing. */
const LEAST_TRAINED_SHARE = 0.1;

/** By the name of their weight. */
function layersOf(model: Model): Map<string, Layer> {
  const readers = readersIn(model.graph);
  const layers = new Map<string, Layer>();
  for (const [name, { dims, data }] of weightsOf(model)) {
    const nodes = usesOf(readers, name)
      .filter(({ node, input }) => input === 1 && ['Conv', 'Gemm', 'MatMul'].includes(node.opType))
      .map(({ node }) => node);
    if (nodes.length === 0 || dims.length < 2) continue;
    const [node] = nodes;
    const hasInputsFirst =
      node.opType !== 'Conv' &&
      !attribute(node, 'transB', 'int', 0) &&
      !readers(name).some(({ opType }) => opType === 'Transpose');
    const norm = usesOf(readers, node.outputs[0]).find((use) => use.node.opType.includes('Norm'));
    layers.set(name, {
      nodes,
      fanIn: hasInputsFirst ? dims[0] : data.length / dims[0],
      norm: norm && (norm.node.opType === 'BatchNormalization' ? 'frozen' : 'live'),
    });
  }
  return layers;
}

/**
 * An initialiser draws every number alike, and training makes some inputs count for more than others. This is the
 * variance of the columns' mean squares, over what normal draws would give. Rows are brought to one scale first, since
 * a folded norm scales them whether or not they were trained.
 */
export function unevenness(weight: TensorData): number {
  const [height, width] = [weight.dims[0], weight.data.length / weight.dims[0]];
  if (height < ROWS.least || width < COLUMNS.least) return 0;
  const data = convertTensor(weight, 'float32').data as Float32Array;
  const squares = new Float64Array(Math.min(width, COLUMNS.most));
  let rows = 0;
  for (let y = 0; y < Math.min(height, ROWS.most); y++) {
    const row = data.subarray(y * width, y * width + squares.length);
    let total = 0;
    for (let x = 0; x < row.length; x++) total += row[x] ** 2;
    if (!(total > 0)) continue;
    for (let x = 0; x < row.length; x++) squares[x] += (row[x] ** 2 * row.length) / total;
    rows++;
  }
  if (rows < ROWS.least) return 0;
  return squares.reduce((sum, square) => sum + (square - rows) ** 2, 0) / (2 * rows * squares.length);
}

/** The layers that show training, and all that comes before them: no layer learns on top of a random one. */
function guessPretrained(model: Model, layers: ReadonlyMap<string, Layer>): Set<string> {
  const { graph } = model;
  const count = (names: readonly string[]): number =>
    names.reduce((sum, name) => sum + graph.initializers.get(name)!.data.length, 0);
  const shown = [...layers.keys()].filter((name) => unevenness(graph.initializers.get(name)!) > TRAINED_FROM);
  const outputs = shown.flatMap((name) => layers.get(name)!.nodes.map((node) => node.outputs[0]));
  const { needed } = traceBack(graph, outputs);
  const share = count([...layers.keys()].filter((name) => needed.has(name))) / count([...layers.keys()]);
  return share >= LEAST_TRAINED_SHARE ? needed : new Set();
}

/** What is known of a model's weights before the run. */
export interface Survey {
  layers: ReadonlyMap<string, Layer>;
  /** Empty unless a layer is among them. */
  pretrained: ReadonlySet<string>;
}

/** As the file lists them, or else by their numbers. `replaced` are those that were fitted to the data just now. */
export function surveyWeights(model: Model, replaced: ReadonlySet<string>): Survey {
  const [layers, listed] = [layersOf(model), FRESH_WEIGHTS.read(model)?.names];
  const fresh = new Set([...replaced, ...(listed ?? [])]);
  const guessed = listed
    ? undefined
    : guessPretrained(model, new Map([...layers].filter(([name]) => !replaced.has(name))));
  const found = [...weightsOf(model).keys()].filter(
    (name) => !fresh.has(name) && (guessed?.has(name) ?? true),
  );
  return { layers, pretrained: new Set(found.some((name) => layers.has(name)) ? found : []) };
}

/** The root of the mean square. */
export function scaleOf(weight: TensorData): number {
  const data = convertTensor(weight, 'float32').data as Float32Array;
  let total = 0;
  for (let at = 0; at < data.length; at++) total += data[at] ** 2;
  return Math.sqrt(total / Math.max(data.length, 1));
}
