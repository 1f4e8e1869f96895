// An ONNX file does not say which of its stored tensors were parameters. These guesses find those that were not.
import type { Model, Node } from '../../../graph/model.js';
import { elementCount, toNumbers, type TensorData } from '../../../graph/tensor/tensor.js';
import type { TypedGraph } from '../../../graph/typed-graph.js';
import { traceBackThrough, readersIn, usesOf, VIEWS, type Use } from '../tracing.js';
import { exporterOf, isMadeUp, isModulePath, ownName, type Exporter } from './naming.js';

interface Evidence {
  g: TypedGraph;
  exporter: Exporter;
  name: string;
  tensor: TensorData;
  uses: readonly Use[];
}

const RUNNING_STATISTIC = /(^|_)(running|moving)_(mean|var|variance|std)$/;
const DATA_STATISTIC =
  /^_?((pixel|img|image|imagenet|input|rgb|data|norm|global|feature|obs)_)?(mean|std|stddev|var|variance)$/;
const TABLE =
  /^_?(eps|epsilon|pe|inv_freq|(cos|sin)_cached|freqs_(cos|sin)|anchors?|anchor_grid|(\w+_)?mask)$/;
const TEMPERATURE = /temperature|logit_(scale|bias)/;
const SCALAR_PARAMETER = /^(t|tau|alpha|beta|gamma|scale|gate|weight|bias)$/;
const SCALING = ['Sub', 'Div', 'Mul', 'Add'];
const MOST_COLOURS = 4;
/** Swin's attention masks hold -100, and others far less. */
const MASKED = -100;

function isConstantNumber({ exporter, name, tensor, uses }: Evidence): boolean {
  if (tensor.dims.length > 0) {
    const isFactor = uses.every(({ node }) => ['Mul', 'Div', 'Pow'].includes(node.opType));
    return elementCount(tensor.dims) === 1 && isMadeUp(name) && isFactor;
  }
  if (isMadeUp(name)) return true;
  // The older exporter keeps its constants in nodes, so whatever it stores by name belongs to a module.
  if (exporter === 'torch.jit' || isModulePath(name) || TEMPERATURE.test(ownName(name))) return false;
  return exporter === 'other' || !SCALAR_PARAMETER.test(name);
}

function normalisesPictures({ g, name, tensor, uses }: Evidence): boolean {
  if (elementCount(tensor.dims) > MOST_COLOURS) return false;
  return uses.every(({ node, input }) => {
    const operators = isMadeUp(name) ? SCALING : input === 1 ? ['Sub', 'Div'] : [];
    if (!operators.includes(node.opType)) return false;
    const source = traceBackThrough(g, node.inputs[1 - input], [...VIEWS, ...SCALING, 'Resize']);
    return g.graph.inputs.some(({ name, dims }) => name === source && (dims?.length ?? 0) >= 4);
  });
}

function isAttentionMask({ tensor, uses }: Evidence): boolean {
  if (!uses.every(({ node }) => ['Add', 'Where', 'Slice', 'Expand'].includes(node.opType))) return false;
  const values = toNumbers(tensor);
  return values.some(Boolean) && values.every((value) => value === 0 || value <= MASKED);
}

/** What `torch.zeros` and `torch.full` are folded into, for a mask, a recurrence's first state or a group norm. */
function isFilling({ name, tensor: { data }, uses }: Evidence): boolean {
  const fills = ({ node: { opType }, input }: Use): boolean =>
    /^(Scatter|Where)/.test(opType) ||
    (opType === 'InstanceNormalization' && name.startsWith('val_')) ||
    (/^(LSTM|GRU|RNN)$/.test(opType) && (input === 5 || input === 6));
  return isMadeUp(name) && uses.every(fills) && data.every((value) => value === data[0]);
}

/** The first that fits gives the reason. */
const GUESSES: readonly [reason: string, fits: (evidence: Evidence) => boolean][] = [
  ['named as a running statistic', ({ name }) => RUNNING_STATISTIC.test(ownName(name))],
  ['named as a statistic of the data', ({ name }) => DATA_STATISTIC.test(ownName(name))],
  ['named as a fixed table or constant', ({ name }) => TABLE.test(ownName(name))],
  [
    'a scale of quantisation',
    ({ uses }) => uses.every(({ node, input }) => input > 0 && /uantizeLinear$/.test(node.opType)),
  ],
  ['a constant number', isConstantNumber],
  ['normalises the input', normalisesPictures],
  ['a constant filling', isFilling],
  ['an attention mask', isAttentionMask],
];

/** For each tensor that is computed from stored ones alone: the initializers among those. */
function storedSources({ graph }: TypedGraph): Map<string, string[]> {
  const sources = new Map([...graph.initializers.keys()].map((name) => [name, [name]]));
  for (const { inputs, outputs } of graph.nodes) {
    const parts = inputs.filter(Boolean).map((name) => sources.get(name));
    if (parts.every((part) => part !== undefined)) sources.set(outputs[0], [...new Set(parts.flat())]);
  }
  return sources;
}

/** A frozen batch norm is `x * scale + shift`, both made from its statistics, whether folded already or not. */
function frozenBatchNorms(g: TypedGraph): Set<string> {
  const sources = storedSources(g);
  const split = (node: Node | undefined, opType: string): [Node | undefined, string[]] => {
    const stored = node?.opType === opType ? node.inputs.findIndex((name) => sources.has(name)) : -1;
    return stored < 0
      ? [undefined, []]
      : [g.producerOf(node!.inputs[1 - stored]), sources.get(node!.inputs[stored])!];
  };
  return new Set(
    g.graph.nodes.flatMap((node) => {
      const [product, shift] = split(node, 'Add');
      const [layer, scale] = split(product, 'Mul');
      if (shift.length === 0 || scale.length === 0) return [];
      const all = [...scale, ...shift];
      const isFolded = all.every((name) => isMadeUp(name));
      const hasStatistics = scale.some((name) => RUNNING_STATISTIC.test(ownName(name)));
      const shiftsByScaledMean = scale.length > 1 && scale.every((name) => shift.includes(name));
      return hasStatistics || (layer?.opType === 'Conv' && (isFolded || shiftsByScaledMean)) ? all : [];
    }),
  );
}

/** Those of `weights`, all reached by a gradient, that are better left alone, each with the reason. */
export function guessBuffers(g: TypedGraph, model: Model, weights: readonly string[]): Map<string, string> {
  const readers = readersIn(g.graph);
  const exporter = exporterOf(model);
  const frozen = frozenBatchNorms(g);
  const reasons = new Map<string, string>();
  for (const name of weights) {
    const evidence = {
      g,
      exporter,
      name,
      tensor: g.graph.initializers.get(name)!,
      uses: usesOf(readers, name),
    };
    // A weight that nothing reads is itself the loss.
    if (evidence.uses.length === 0) continue;
    const reason = frozen.has(name)
      ? 'part of a frozen batch norm'
      : GUESSES.find(([, fits]) => fits(evidence))?.[0];
    if (reason) reasons.set(name, reason);
  }
  return reasons;
}
