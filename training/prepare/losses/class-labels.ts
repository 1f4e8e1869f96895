import {
  builderFor,
  ctcLoss,
  sigmoidFocalLoss,
  softmaxFocalLoss,
} from '../../../custom-ops/definitions/index.js';
import { NO_CLASS, WITHIN_LENGTHS } from '../../../custom-ops/layers/losses/index.js';
import { attribute, requiredAttribute } from '../../../graph/attributes.js';
import { copyModel, prune } from '../../../graph/edit.js';
import type { Dim, Model, Node } from '../../../graph/model.js';
import { withoutPrivateDims } from '../../../graph/shapes/dims.js';
import { operatorKey } from '../../../graph/shapes/rule.js';
import type { TypedGraph } from '../../../graph/typed-graph.js';
import { traceBackThrough, VIEWS } from '../tracing.js';

/** An input that a loss reads as class labels. */
export interface ClassLabels {
  input: string;
  /** One class at each place, one score for each class on its own, or a string of classes for each sequence. */
  kind: 'softmax' | 'sigmoid' | 'ctc';
  /** The tensor with the scores. */
  logits: string;
  /** Its shape, where the rank is known. */
  dims?: readonly Dim[];
  /** Its class axis; negative only where the rank is unknown. */
  axis: number;
  /** Its size there, unless only a run can tell. */
  classes?: number;
  /** The label of the first score on that axis. */
  firstLabel: number;
  /** The labels that add nothing to the loss. For CTC, the padding. */
  ignored: readonly number[];
  /** The labels pick hits, not scores. */
  isAccuracy?: boolean;
  /** The tensor with a weight for each class. */
  weights?: string;
  /** Sigmoid only: every negative label is ignored, and the label that stands for no class. */
  ignoresNegative?: boolean;
  background?: number;
  /** CTC only: which class is the blank, and the input with each sequence's number of frames. */
  blank?: 'first' | 'last';
  lengths?: string;
}

/** As `ClassLabels`, but naming the tensors that the node itself reads. */
type Use = Pick<ClassLabels, 'input' | 'logits' | 'axis' | 'ignored'> & Partial<ClassLabels>;

type Reader = (g: TypedGraph, node: Node) => Use | undefined;

const onnxLoss: Reader = (_, node) => {
  const ignored = attribute(node, 'ignore_index', 'int');
  return {
    logits: node.inputs[0],
    input: node.inputs[1],
    axis: 1,
    weights: node.inputs[2] || undefined,
    ignored: ignored === undefined ? [] : [ignored],
  };
};

function focal(node: Node): Omit<Use, 'ignored'> {
  return { logits: node.inputs[0], input: node.inputs[1], axis: requiredAttribute(node, 'axis', 'int') };
}

/** The Where behind `tensor` that puts `value` in some places. */
function replacing(g: TypedGraph, tensor: string, value: number): Node | undefined {
  const node = g.producerOf(tensor);
  return node?.opType === 'Where' && g.scalarOf(node.inputs[1]) === value ? node : undefined;
}

function comparedValues(g: TypedGraph, condition: string): number[] {
  const { opType, inputs } = g.producerOf(condition)!;
  return opType === 'Or' ? inputs.flatMap((part) => comparedValues(g, part)) : [g.scalarOf(inputs[1])!];
}

/** Knows the nodes of `nll`, of which Dragon's sparse losses are made. */
const pickedByLabel: Reader = (g, node) => {
  const ignoring = replacing(g, node.inputs[1], 0);
  const strict = replacing(g, ignoring?.inputs[2] ?? node.inputs[1], NO_CLASS);
  if (!strict) return undefined;
  const ignored = ignoring ? comparedValues(g, ignoring.inputs[0]) : [];
  const weighing = g.graph.nodes.find(
    ({ opType, inputs }) => opType === 'Gather' && inputs[1] === node.inputs[1],
  );
  return {
    isAccuracy: g.producerOf(traceBackThrough(g, node.inputs[0], ['Neg', 'Cast']))?.opType === 'Greater',
    weights: weighing?.inputs[0],
    logits: node.inputs[0],
    input: strict.inputs[2],
    axis: attribute(node, 'axis', 'int', 0),
    ignored,
  };
};

/** Knows the nodes that `ctc` puts before the op. */
const ctc: Reader = (g, node) => {
  const padding = requiredAttribute(node, 'padding_mask', 'int');
  const blank = requiredAttribute(node, 'blank_first', 'int') ? 'first' : 'last';
  const [logits, input] = node.inputs;
  const use = { kind: 'ctc', logits, input, axis: 2, ignored: [padding], blank } as const;
  const masking = g.producerOf(logits);
  if (masking?.doc !== WITHIN_LENGTHS) return use;
  const frames = g.producerOf(masking.inputs[0])!.inputs[1];
  return {
    ...use,
    logits: masking.inputs[1],
    input: replacing(g, input, padding)?.inputs[2] ?? input,
    lengths: replacing(g, frames, 0)?.inputs[2] ?? frames,
  };
};

const READERS = new Map<string, Reader>([
  ['SoftmaxCrossEntropyLoss', onnxLoss],
  ['NegativeLogLikelihoodLoss', onnxLoss],
  ['GatherElements', pickedByLabel],
  [ctcLoss.key, ctc],
  [
    softmaxFocalLoss.key,
    (_, node) => ({ ...focal(node), ignored: requiredAttribute(node, 'ignore_labels', 'ints') }),
  ],
  [
    sigmoidFocalLoss.key,
    (_, node) => ({
      ...focal(node),
      kind: 'sigmoid',
      firstLabel: requiredAttribute(node, 'start_index', 'int'),
      ignored: [-1],
      ignoresNegative: requiredAttribute(node, 'ignore_negative', 'int') !== 0,
      background: requiredAttribute(node, 'background_label', 'int'),
    }),
  ],
]);

function traceToInputs(g: TypedGraph, use: Use): ClassLabels[] {
  const traceInput = (tensor: string): string | undefined => {
    const source = traceBackThrough(g, tensor, VIEWS);
    return g.graph.inputs.some(({ name }) => name === source) ? source : undefined;
  };
  const input = traceInput(use.input);
  if (!input) return [];
  const logits = traceBackThrough(g, use.logits, ['Cast', 'LogSoftmax']);
  const dims = withoutPrivateDims(g.value(logits).dims);
  const size = dims?.at(use.axis);
  return [
    {
      kind: 'softmax',
      firstLabel: 0,
      ...use,
      input,
      logits,
      dims,
      axis: dims && use.axis < 0 ? use.axis + dims.length : use.axis,
      classes: typeof size === 'number' ? size : undefined,
      lengths: use.lengths && traceInput(use.lengths),
    },
  ];
}

/**
 * The inputs of an opset-18 model that its losses read as class labels, with one entry for each such loss.
 * Given `outputs`, only the losses that those tensors depend on count.
 */
export function classLabelsOf(model: Model, outputs?: readonly string[]): ClassLabels[] {
  const { graph } = copyModel(model);
  const g = builderFor(graph);
  if (outputs) {
    graph.outputs = outputs.map((name) => g.value(name));
    prune(graph);
  }
  return graph.nodes.flatMap((node) => {
    const use = READERS.get(operatorKey(node))?.(g, node);
    return use ? traceToInputs(g, use) : [];
  });
}
