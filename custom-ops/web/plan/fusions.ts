/** Groups of nodes that one of our kernels does in fewer dispatches. They are those that differentiation writes. */
import { attribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Graph, Node, Value } from '../../../graph/model.js';
import { rule, type Rule } from '../../../graph/rewrite/rule.js';
import { sameDims } from '../../../graph/shapes/dims.js';
import { operatorKey, type ShapeRules } from '../../../graph/shapes/rule.js';
import { channelsLastSource } from '../../../graph/transposes.js';
import { syncBatchNorm, syncBatchNormGrad } from '../../definitions/index.js';
import { moveAxis } from '../../layers/blocks.js';
import { WEBGPU_DOMAIN } from '../../webgpu/kernels/index.js';

const FORWARD = `${WEBGPU_DOMAIN}::SyncBatchNormRelu`;
const BACKWARD = `${FORWARD}Grad`;

export const FUSED_SHAPES: ShapeRules = {
  [FORWARD]: syncBatchNorm.definition.shapes,
  [BACKWARD]: syncBatchNormGrad.definition.shapes,
};

function withRelu(g: GraphBuilder, node: Node, opType: string, inputs: readonly Value[]): Value[] {
  return g.ops(opType, inputs, node.attributes, {
    domain: WEBGPU_DOMAIN,
    name: node.name,
    outputs: node.outputs.length,
  });
}

function isScalarZero(g: GraphBuilder, name: string): boolean {
  return g.value(name).dims?.length === 0 && g.scalarOf(name) === 0;
}

const RECTIFIED = rule(
  { op: syncBatchNorm.key, readers: ['Relu'] },
  ({ g, nodes: [norm, relu], inputs, replaceLater }) => {
    if (inputs.length !== 5) return undefined;
    const [y, ...rest] = withRelu(g, norm, 'SyncBatchNormRelu', inputs);
    replaceLater(relu, () => y);
    return [undefined, ...rest];
  },
);

const RECTIFIED_GRADIENT = rule(
  { op: syncBatchNormGrad.key, inputs: [{ op: 'Where', inputs: ['Greater'] }] },
  ({ g, nodes: [norm, gate, test], inputs }) => {
    const [dy, y] = [gate.inputs[1], test.inputs[0]].map((name) => g.value(name));
    const isLikeX = ({ type, dims }: Value): boolean =>
      type === inputs[1].type && sameDims(dims, inputs[1].dims);
    if (
      inputs.length !== 4 ||
      !isScalarZero(g, gate.inputs[2]) ||
      !isScalarZero(g, test.inputs[1]) ||
      ![dy, y].every(isLikeX)
    )
      return undefined;
    return withRelu(g, norm, 'SyncBatchNormReluGrad', [...inputs.with(0, dy), y]);
  },
);

/**
 * onnxruntime convolves with the channels last, between two Transposes. A batch norm after a convolution takes that
 * layout too, so that ours cancel those.
 */
function channelsLastBatchNorms(): Rule[] {
  const moved = new Map<string, Value>();
  const last = (g: GraphBuilder, x: Value): Value => {
    if (!moved.has(x.name)) moved.set(x.name, channelsLastSource(g, x) ?? moveAxis(g, x, 1, 3));
    return moved.get(x.name)!;
  };
  const relaid = (operators: string, images: readonly number[], x: number): Rule =>
    rule(operators, ({ g, node, inputs }) => {
      const followsConv = g.originOf(inputs[x])?.opType === 'Conv' && attribute(node, 'axis', 'int') === 1;
      if (!followsConv || images.some((i) => inputs[i] && inputs[i].dims?.length !== 4)) return undefined;
      const operands = inputs.map((input, i) => (images.includes(i) ? last(g, input) : input));
      const { domain, name, outputs } = node;
      const results = g.ops(
        node.opType,
        operands,
        { ...node.attributes, axis: 3 },
        { domain, name, outputs: outputs.length },
      );
      return results.with(0, moveAxis(g, results[0], 3, 1));
    });
  return [
    relaid(`${syncBatchNorm.key} ${FORWARD}`, [0], 0),
    relaid(`${syncBatchNormGrad.key} ${BACKWARD}`, [0, 1, 4], 1),
  ];
}

/** Differentiation gives an empty batch a sample of zeros, which our kernel can do without. */
function withoutFiller(g: GraphBuilder, operands: readonly Value[]): readonly Value[] {
  const fillers = operands
    .map((x) => g.originOf(x))
    .filter(
      (node) => node?.opType === 'Pad' && node.inputs.length === 2 && !('mode' in node.attributes),
    ) as Node[];
  const [first, second] = fillers.map(({ inputs }) => g.contentsOf(g.value(inputs[1])));
  const padsOnlyTheBatch = sameDims(first, second) && first!.slice(1).every((pad) => pad === 0);
  const grows = fillers.every(({ inputs }) => {
    const list = g.originOf(g.value(inputs[1]));
    const amount = list?.opType === 'Concat' ? g.originOf(g.value(list.inputs[0])) : undefined;
    return amount?.opType === 'Max' && isScalarZero(g, amount.inputs[1]);
  });
  return padsOnlyTheBatch && grows ? fillers.map(({ inputs }) => g.value(inputs[0])) : operands;
}

/** A Conv in which the batch and the channels change places, as do the strides and the dilations. */
export const WEIGHT_GRADIENT: Rule = rule(
  { op: 'Transpose', inputs: [{ op: 'Conv', inputs: ['Transpose', 'Transpose'] }] },
  ({ g, nodes: [result, conv, image, grid], inputs: [swapped] }) => {
    const swaps = [result, image, grid].every((node) =>
      sameDims(attribute(node, 'perm', 'ints'), [1, 0, 2, 3]),
    );
    const isPlain =
      conv.inputs.length === 2 &&
      attribute(conv, 'group', 'int', 1) === 1 &&
      !('auto_pad' in conv.attributes);
    if (!swaps || !isPlain || swapped.type !== 'float32' || !swapped.dims) return undefined;
    const [strides, dilations] = ['dilations', 'strides'].map((name) =>
      attribute(conv, name, 'ints', [1, 1]),
    );
    const operands = withoutFiller(
      g,
      [grid, image].map(({ inputs }) => g.value(inputs[0])),
    );
    const [channels, filters, ...kernel] = swapped.dims;
    const attributes = { strides, dilations, pads: attribute(conv, 'pads', 'ints', [0, 0, 0, 0]) };
    const sources = operands.map((x) => channelsLastSource(g, x));
    const channels_last = sources.map((source) => Number(!!source));
    return g.op(
      'ConvWeightGrad',
      operands.map((x, i) => sources[i] ?? x),
      { ...attributes, channels_last },
      {
        domain: WEBGPU_DOMAIN,
        name: conv.name,
        types: [{ type: 'float32', dims: [filters, channels, ...kernel] }],
      },
    );
  },
);

/** The rules of each rewrite that the graph's batch norms need. */
export function batchNormPasses({ nodes }: Graph): Rule[][] {
  const hasNorms = nodes.some((node) =>
    [syncBatchNorm.key, syncBatchNormGrad.key].includes(operatorKey(node)),
  );
  return hasNorms ? [[RECTIFIED, RECTIFIED_GRADIENT], channelsLastBatchNorms()] : [];
}
