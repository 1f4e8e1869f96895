// Finds where a model scores classes.
import { builderFor, sigmoidFocalLoss } from '../../../custom-ops/definitions/index.js';
import { attribute } from '../../../graph/attributes.js';
import { traceBack } from '../../../graph/edit.js';
import { DECODERS } from '../../../graph/metadata/decoders.js';
import { TASK } from '../../../graph/metadata/task.js';
import { nextName } from '../../../graph/metadata/training-info.js';
import type { Dim, Model } from '../../../graph/model.js';
import { operatorKey } from '../../../graph/shapes/rule.js';
import { isFloat } from '../../../graph/tensor/data-type.js';
import type { TypedGraph } from '../../../graph/typed-graph.js';
import { classLabelsOf, type ClassLabels } from '../../prepare/losses/class-labels.js';
import { readersIn, traceBackThrough, usesOf, VIEWS } from '../../prepare/tracing.js';

export interface Head extends Pick<ClassLabels, 'logits' | 'axis' | 'classes' | 'ignored'> {
  /** One score for each class and sample, or for each pixel as well. */
  shape: 'row' | 'map' | 'other';
  /** What the graph applies to the logits, in an output or a loss. */
  activation?: 'softmax' | 'sigmoid';
  /** The input with class numbers, where a softmax loss reads them. */
  input?: string;
}

const ACTIVATIONS = new Map<string, Head['activation']>([
  ['Softmax', 'softmax'],
  ['LogSoftmax', 'softmax'],
  ['Sigmoid', 'sigmoid'],
  // As in a sigmoid cross entropy.
  ['Softplus', 'sigmoid'],
  [sigmoidFocalLoss.key, 'sigmoid'],
]);

/** Rows that come after these are objects that were found, not samples. */
const SELECTING = ['NonMaxSuppression', 'NonZero', 'Compress'];

function shapeOf(dims: readonly Dim[] | undefined, axis: number): Head['shape'] {
  if (dims?.every((size, other) => other === 0 || other === axis || size === 1)) return 'row';
  return dims?.length === 4 && axis === 1 ? 'map' : 'other';
}

/** The head that makes `tensor`, which may be its logits, their probabilities or the best class. */
function traceHead(g: TypedGraph, tensor: string): Head[] {
  let source = g.producerOf(traceBackThrough(g, tensor, VIEWS));
  if (!source) return [];
  let [logits, axis] = [tensor, 1];
  if (source.opType === 'ArgMax') {
    [logits, axis] = [source.inputs[0], attribute(source, 'axis', 'int', 0)];
    source = g.producerOf(traceBackThrough(g, logits, VIEWS)) ?? source;
  }
  if (['Softmax', 'LogSoftmax', 'Sigmoid'].includes(source.opType))
    [logits, axis] = [
      source.inputs[0],
      source.opType === 'Sigmoid' ? 1 : attribute(source, 'axis', 'int', -1),
    ];
  const rank = g.value(logits).dims?.length ?? 0;
  if (axis < 0) axis += rank;
  // A map with its channels last.
  const moving = g.producerOf(logits);
  if (moving?.opType === 'Transpose' && attribute(moving, 'perm', 'ints', []).join() === '0,2,3,1')
    [logits, axis] = [moving.inputs[0], 1];
  const { type, dims } = g.value(logits);
  const [classes, shape] = [dims?.[axis], shapeOf(dims, axis)];
  if (!isFloat(type) || axis < 1 || typeof classes !== 'number' || shape === 'other') return [];
  // As in [frames, batch, classes].
  const [first] = dims!;
  if (typeof first === 'number' && first > 1 && !g.graph.inputs.some((input) => input.dims?.[0] === first))
    return [];
  const activation = usesOf(readersIn(g.graph), logits)
    .map(({ node }) => ACTIVATIONS.get(operatorKey(node)))
    .find(Boolean);
  return [{ logits, axis, classes, shape, activation, ignored: [] }];
}

/** The logits of sigmoid losses, for a model whose only outputs are its losses. */
function sigmoidLogits(g: TypedGraph): string[] {
  return g.graph.nodes
    .filter(
      (node) =>
        operatorKey(node) === sigmoidFocalLoss.key ||
        (node.opType === 'Sub' && g.producerOf(node.inputs[0])?.opType === 'Softplus'),
    )
    .map((node) => (node.opType === 'Sub' ? g.producerOf(node.inputs[0])! : node).inputs[0])
    .map((name) => traceBackThrough(g, name, ['Cast']));
}

/** The outputs that hold more than one number, and are no running statistics. */
function resultsOf(g: TypedGraph): string[] {
  const statistics = new Set(Array.from(g.graph.initializers.keys(), nextName));
  return g.graph.outputs
    .map(({ name }) => name)
    .filter((name) => !statistics.has(name) && g.value(name).dims?.length !== 0);
}

function candidatesIn(g: TypedGraph): Head[] {
  const results = resultsOf(g);
  const found = (results.length > 0 ? results : sigmoidLogits(g)).flatMap((name) => traceHead(g, name));
  return [...new Map(found.map((head) => [head.logits, head])).values()];
}

/** Beside boxes stand their scores and labels, which do not follow from them as a best class does from logits. */
function standsAlone(g: TypedGraph, { logits, shape }: Head): boolean {
  if (traceBack(g.graph, [logits]).nodes.some(({ opType }) => SELECTING.includes(opType))) return false;
  const isFeatureMap = (name: string): boolean => shape === 'row' && g.value(name).dims?.length === 4;
  return resultsOf(g).every((name) => isFeatureMap(name) || traceBack(g.graph, [name]).needed.has(logits));
}

/** A segmentation model may have auxiliary maps of the same classes. */
function withAuxiliaries(main: Head, candidates: readonly Head[]): Head[] {
  const isAuxiliary = ({ logits, shape, classes }: Head): boolean =>
    main.shape === 'map' && shape === 'map' && classes === main.classes && logits !== main.logits;
  return [...candidates.filter(isAuxiliary), main];
}

function trainedHeads(model: Model): Head[] {
  return classLabelsOf(model)
    .filter(({ kind, isAccuracy }) => kind === 'softmax' && !isAccuracy)
    .map((found) => ({ ...found, shape: shapeOf(found.dims, found.axis), activation: 'softmax' }));
}

/**
 * The scores that softmax losses read, else those that the model names, else those of its outputs if they leave no
 * doubt. Auxiliary heads come before the main one.
 */
export function headsOf(model: Model): Head[] {
  const trained = trainedHeads(model);
  // A decoder's rows would pass for scores.
  if (trained.length > 0 || DECODERS.read(model)) return trained;
  const g = builderFor(model.graph);
  const [candidates, recorded] = [candidatesIn(g), TASK.read(model)?.logits];
  const [named] =
    recorded !== undefined && g.has(recorded)
      ? [...candidates.filter(({ logits }) => logits === recorded), ...traceHead(g, recorded)]
      : [];
  if (named) return withAuxiliaries(named, candidates);
  const rows = candidates.filter(({ shape }) => shape === 'row');
  const [main] = rows.length > 0 ? rows : candidates;
  if (!main) return [];
  const heads = withAuxiliaries(main, candidates);
  return heads.length === resultsOf(g).length && heads.length > 1
    ? heads
    : standsAlone(g, main)
      ? [main]
      : [];
}

/** As `headsOf`, for a user who has named the scores, or a task that needs some: the first output that can be. */
export function pointAtHead(model: Model, scores?: string): Head[] {
  const usual = headsOf(model);
  if (usual.at(-1)?.input !== undefined || (scores === undefined && usual.length > 0)) return usual;
  const g = builderFor(model.graph);
  const candidates = candidatesIn(g);
  const [main] = scores === undefined ? candidates : g.has(scores) ? traceHead(g, scores) : [];
  return main ? withAuxiliaries(main, candidates) : usual;
}

/** For a model whose task has one. */
export function mainHeadOf(model: Model): Head {
  return headsOf(model).at(-1)!;
}
