// Finds the weights that hold numbers for each class.
import { attribute, describeNode } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { InputError, quote } from '../../../graph/errors.js';
import type { Node } from '../../../graph/model.js';
import { traceBackThrough } from '../../prepare/tracing.js';

/** These treat each channel alike, however many there are. */
const PASSING = [
  'Identity',
  'Cast',
  'Flatten',
  'Squeeze',
  'Unsqueeze',
  'Relu',
  'GlobalAveragePool',
  'GlobalMaxPool',
  'AveragePool',
  'ReduceMean',
  'Pad',
];

/** As where FCN adds the scores of two strides. */
const JOINING = ['Add', 'Sum', 'Max', 'Mean'];

/** An input of a node that holds numbers for each class. */
export interface ClassWeight {
  node: Node;
  input: number;
  axis: number;
  isBias?: boolean;
  /** A transposed convolution that only enlarges each class's map. */
  isUpsampler?: boolean;
}

export function traceStored(g: GraphBuilder, name: string): string {
  return traceBackThrough(g, name, ['Identity', 'Cast', 'Transpose']);
}

function keepsChannels(g: GraphBuilder, { inputs, outputs }: Node): boolean {
  return g.value(inputs[0]).dims?.[1] === g.value(outputs[0]).dims?.[1];
}

/** It reads scores, where a head reads features that have been through an activation. */
function isUpsampler(g: GraphBuilder, node: Node): boolean {
  const source = g.producerOf(traceBackThrough(g, node.inputs[0], ['Identity', 'Cast', 'Slice']));
  return keepsChannels(g, node) && ['Conv', 'ConvTranspose', ...JOINING].includes(source?.opType ?? '');
}

/**
 * The weights of the layers that make `tensor`. `reshapes` gains the nodes on the way that name its sizes.
 * With `classesLast`, the channels were moved to the end on that way.
 */
export function traceWeights(
  g: GraphBuilder,
  tensor: string,
  reshapes: Node[] = [],
  classesLast: boolean = false,
): ClassWeight[] {
  const node = g.producerOf(traceBackThrough(g, tensor, classesLast ? [...PASSING, 'Transpose'] : PASSING));
  const behind = (input: string): ClassWeight[] => traceWeights(g, input, reshapes, classesLast);
  const bias = (input: number): ClassWeight[] => {
    const dims = node!.inputs[input] ? g.value(node!.inputs[input]).dims : undefined;
    return dims?.length
      ? [{ node: node!, input, axis: dims.indexOf(Math.max(...(dims as number[]))), isBias: true }]
      : [];
  };
  const stored = node?.inputs.findIndex((name) => name && g.constantOf(g.value(traceStored(g, name)))) ?? -1;
  if (node?.opType === 'Concat') return node.inputs.flatMap(behind);
  if (node?.opType === 'Slice' && keepsChannels(g, node)) return behind(node.inputs[0]);
  if (node && JOINING.includes(node.opType) && stored < 0) return node.inputs.flatMap(behind);
  if (node?.opType === 'Mul' && stored >= 0 && g.scalarOf(node.inputs[stored]) !== undefined)
    return behind(node.inputs[1 - stored]);
  if (stored === 1 && node?.opType === 'ConvTranspose' && isUpsampler(g, node))
    return [{ node, input: 1, axis: 0, isUpsampler: true }, ...bias(2), ...behind(node.inputs[0])];
  if (stored === 1 && node?.opType === 'ConvTranspose' && attribute(node, 'group', 'int', 1) === 1)
    return [{ node, input: 1, axis: 1 }, ...bias(2)];
  if (node?.opType === 'Reshape' || node?.opType === 'Resize')
    return (reshapes.push(node), behind(node.inputs[0]));
  if (node?.opType === 'Add' && stored >= 0) return [...bias(stored), ...behind(node.inputs[1 - stored])];
  if (stored === 1 && node?.opType === 'MatMul') return [{ node, input: 1, axis: 1 }];
  if (stored === 1 && node?.opType === 'Gemm')
    return [{ node, input: 1, axis: attribute(node, 'transB', 'int', 0) ? 0 : 1 }, ...bias(2)];
  if (stored === 1 && node?.opType === 'Conv' && attribute(node, 'group', 'int', 1) === 1)
    return [{ node, input: 1, axis: 0 }, ...bias(2)];
  throw new InputError(
    `Cannot fit the model to other classes: its scores come from ${node ? `the ${describeNode(node)}` : quote(tensor)}, ` +
      'not from a convolution or a fully connected layer. Give it data with as many classes as it has.',
  );
}
