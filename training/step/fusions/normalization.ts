// Joins a normalisation with what follows it, where nothing else reads the tensors between. Batch norms keep their
// places, and so their order as collectives.
import type { KernelOp } from '../../../custom-ops/definitions/custom-op.js';
import { syncBatchNorm } from '../../../custom-ops/definitions/index.js';
import {
  Activation,
  layerNorm,
  layerNormGrad,
  nhwcBatchNorm,
  nhwcBatchNormAddRelu,
  nhwcBatchNormAddReluGrad,
  nhwcBatchNormGrad,
  nhwcBatchNormMaxPool,
  nhwcBatchNormMaxPoolGrad,
  nhwcGroupNorm,
} from '../../../custom-ops/definitions/step/normalization.js';
import { nhwcMaxPool } from '../../../custom-ops/definitions/step/pooling.js';
import { attribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Node, Value } from '../../../graph/model.js';
import type { Pattern } from '../../../graph/rewrite/pattern.js';
import { rule, type Match, type Rule } from '../../../graph/rewrite/rule.js';
import { sameDims } from '../../../graph/shapes/dims.js';
import { operatorKey } from '../../../graph/shapes/rule.js';
import { needing, type Fusion } from './pass.js';

function isLastAxis(axis: number, { type, dims }: Value): boolean {
  return type === 'float32' && !!dims && (axis === -1 || axis === dims.length - 1);
}

/** A scale or a shift after a group norm goes into its parameters. */
const affineFold = rule(
  { op: 'Mul Add', inputs: [nhwcGroupNorm.key] },
  ({ g, node, nodes: [, norm], inputs: [, other] }) => {
    const [x, scale, bias] = norm.inputs.map((name) => g.value(name));
    if (!sameDims(other.dims, x.dims!.map(() => 1).with(-1, scale.dims![0] as number))) return undefined;
    const vector = g.reshape(other, g.shape(scale));
    const parameters =
      node.opType === 'Mul' ? [g.mul(scale, vector), g.mul(bias, vector)] : [scale, g.add(bias, vector)];
    return nhwcGroupNorm.call(g, [x, ...parameters], nhwcGroupNorm.argumentsOf(norm), { name: norm.name })[0];
  },
);

const ownBatchNorm = rule(syncBatchNorm.key, ({ g, node, inputs }) => {
  const given = syncBatchNorm.argumentsOf(node);
  if (!isLastAxis(Number(given.axis), inputs[0])) return undefined;
  return nhwcBatchNorm.call(
    g,
    inputs,
    { ...given, axis: -1, activation: Activation.none },
    { name: node.name },
  );
});

const ownLayerNorm = rule('LayerNormalization', ({ g, node, inputs: [x, scale, bias] }) => {
  const fits = (parameter: Value): boolean => sameDims(parameter.dims, x.dims?.slice(-1));
  if (!isLastAxis(attribute(node, 'axis', 'int', -1), x) || node.outputs.slice(1).some(Boolean))
    return undefined;
  if (!fits(scale) || (bias && !fits(bias))) return undefined;
  const epsilon = attribute(node, 'epsilon', 'float', 1e-5);
  return layerNorm.call(g, [x, scale, bias ?? g.filled(g.shape(scale), 0)], { epsilon }, { name: node.name });
});

/** These leave every normalisation without an activation. */
export const NORMALIZATIONS: readonly Fusion[] = [
  needing([nhwcBatchNorm, nhwcBatchNormGrad], ownBatchNorm),
  needing([layerNorm, layerNormGrad], ownLayerNorm),
  affineFold,
];

/** Lets the first result of the node that has taken in `readers` stand for that of the last of them. */
function absorb(
  { replaceLater }: Match,
  readers: readonly Node[],
  [y, ...rest]: readonly Value[],
): (Value | undefined)[] {
  for (const reader of readers) replaceLater(reader, () => (reader === readers.at(-1) ? y : []));
  return [undefined, ...rest];
}

function activationFold(
  activation: number,
  readers: readonly Pattern[],
  fits: (nodes: readonly Node[], g: GraphBuilder) => boolean = () => true,
): Rule {
  return rule({ op: `${nhwcBatchNorm.key} ${nhwcGroupNorm.key}`, readers }, (match) => {
    const { g, node, nodes, inputs } = match;
    if (!fits(nodes, g)) return undefined;
    const op: KernelOp = operatorKey(node) === nhwcBatchNorm.key ? nhwcBatchNorm : nhwcGroupNorm;
    return absorb(
      match,
      nodes.slice(1),
      op.call(g, inputs, { ...op.argumentsOf(node), activation }, { name: node.name }),
    );
  });
}

/** Of two batch norms that meet in a sum, it takes the later one. */
const residualFold = rule({ op: nhwcBatchNorm.key, readers: [{ op: 'Add', readers: ['Relu'] }] }, (match) => {
  const { g, node, nodes, inputs } = match;
  const residual = nodes[1].inputs.find((name) => name !== node.outputs[0])!;
  if (!g.has(residual) || !sameDims(g.value(residual).dims, inputs[0].dims)) return undefined;
  const given = nhwcBatchNormAddRelu.argumentsOf(node);
  return absorb(
    match,
    nodes.slice(1),
    nhwcBatchNormAddRelu.call(g, [...inputs, g.value(residual)], given, { name: node.name }),
  );
});

export const ACTIVATION_FOLDS: readonly Fusion[] = [
  activationFold(Activation.relu, ['Relu']),
  activationFold(Activation.relu6, ['Clip'], ([, { inputs }], g) =>
    [0, 6].every((bound, i) => g.scalarOf(inputs[i + 1]) === bound),
  ),
  activationFold(
    Activation.silu,
    [{ op: 'Sigmoid', readers: ['Mul'] }, 'Mul'],
    ([, , gated, product]) => gated === product,
  ),
  needing([nhwcBatchNormAddRelu, nhwcBatchNormAddReluGrad], residualFold),
];

const poolFold = rule({ op: nhwcBatchNorm.key, readers: [nhwcMaxPool.key] }, (match) => {
  const {
    g,
    nodes: [norm, pool],
    inputs,
  } = match;
  const given = { ...nhwcBatchNorm.argumentsOf(norm), ...nhwcMaxPool.argumentsOf(pool) };
  return absorb(match, [pool], nhwcBatchNormMaxPool.call(g, inputs, given, { name: norm.name }));
});

export const POOL_FOLD: Fusion = needing([nhwcBatchNormMaxPool, nhwcBatchNormMaxPoolGrad], poolFold);
