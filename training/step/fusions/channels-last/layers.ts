// The layers that have an op of their own with the channels last.
import { syncBatchNorm } from '../../../../custom-ops/definitions/index.js';
import {
  Activation,
  nhwcGroupNorm,
  nhwcGroupNormGrad,
} from '../../../../custom-ops/definitions/step/normalization.js';
import {
  nhwcAveragePool,
  nhwcAveragePoolGrad,
  nhwcMaxPool,
  nhwcMaxPoolGrad,
  nhwcResize,
  nhwcResizeGrad,
} from '../../../../custom-ops/definitions/step/pooling.js';
import { attribute, requiredAttribute } from '../../../../graph/attributes.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import type { Node, Value } from '../../../../graph/model.js';
import { rule, type Match, type Rule } from '../../../../graph/rewrite/rule.js';
import { sameDims } from '../../../../graph/shapes/dims.js';
import { toNumbers } from '../../../../graph/tensor/tensor.js';
import { channelsLastSource } from '../../../../graph/transposes.js';
import { bandOf, crops, resizedAxes, scalesOf } from '../../../autodiff/transposes/resize-weights.js';
import { needing, type Fusion } from '../pass.js';
import { toChannelsFirst, toChannelsLast } from './layout.js';
import { windowArguments } from './window.js';

type Build = (source: Value, match: Match) => readonly Value[] | undefined;

/** A rule for a node whose first input has come with its channels last, or with `moves` for any. Its first result leaves so too. */
function layer(operators: string, moves: boolean, build: Build): Rule {
  return rule(operators, (match) => {
    const [g, x] = [match.g, match.inputs[0]];
    const source = moves && (x.dims?.length ?? 0) > 2 ? toChannelsLast(g, x) : channelsLastSource(g, x);
    const results = source?.type === 'float32' ? build(source, match) : undefined;
    return results?.with(0, toChannelsFirst(match.g, results[0]));
  });
}

/** `norm` is an InstanceNormalization with a scale and a bias for each group. */
function groupNorm(g: GraphBuilder, source: Value, norm: Node): Value[] | undefined {
  const [channels, groups] = [source.dims!.at(-1), g.value(norm.inputs[1]).dims?.[0]];
  if (typeof channels !== 'number' || typeof groups !== 'number' || channels % groups !== 0) return undefined;
  const parameters = norm.inputs.slice(1).map((name) => {
    const own = g.value(name);
    return groups === channels
      ? own
      : g.reshape(g.expand(g.unsqueeze(own, [1]), [groups, channels / groups]), [channels]);
  });
  const given = {
    num_groups: groups,
    activation: Activation.none,
    epsilon: attribute(norm, 'epsilon', 'float', 1e-5),
  };
  return nhwcGroupNorm.call(g, [source, ...parameters], given, { name: norm.name }).slice(0, 1);
}

/** The shape of a Resize's result, without running it. */
function resizedShape({ g, node, inputs }: Match): Value | undefined {
  const [x, , scales, sizes] = inputs;
  const factors = sizes ? undefined : g.constantOf(scales);
  if (!sizes && !factors) return undefined;
  const axes = resizedAxes({ node, inputs });
  const lengths = x.dims!.map((size, axis) => {
    const i = axes.indexOf(axis);
    if (i < 0) return g.dim(x, axis);
    if (!factors) return g.ints(g.gather(sizes, g.ints([i])));
    const factor = toNumbers(factors)[i];
    if (Number.isInteger(factor)) return g.ints(g.mul(g.dim(x, axis), factor));
    if (typeof size === 'number') return Math.trunc(Math.fround(size * factor));
    return g.cast(g.mul(g.cast(g.dim(x, axis), 'float32'), factor), 'int64');
  });
  return g.ints(lengths);
}

function resize(source: Value, match: Match): Value[] | undefined {
  const { g, node, inputs } = match;
  const stretches = attribute(node, 'keep_aspect_ratio_policy', 'string', 'stretch') === 'stretch';
  const shape = source.dims!.length === 4 && stretches && !crops(match) && resizedShape(match);
  if (!shape) return undefined;
  const resizing = { g, node, inputs, shape };
  const [batch, channels] = scalesOf(resizing);
  if (batch !== 1 || channels !== 1 || ![2, 3].every((axis) => resizedAxes(resizing).includes(axis)))
    return undefined;
  const tables = [2, 3]
    .map((axis) => bandOf(resizing, axis))
    .flatMap(({ sources, weights }) => [sources, weights]);
  const result = g.ints([g.dim(source, 0), g.slice(shape, [2], [4]), g.dim(source, 3)]);
  return nhwcResize.call(g, [source, ...tables, result], {}, { name: node.name });
}

function pool(source: Value, { g, node, inputs: [x] }: Match): Value[] | undefined {
  const window = windowArguments(node, x, requiredAttribute(node, 'kernel_shape', 'ints'));
  if (!window || node.outputs[1]) return undefined;
  if (node.opType === 'MaxPool')
    return nhwcMaxPool.call(g, [source], window, { name: node.name }).slice(0, 1);
  const count_include_pad = attribute(node, 'count_include_pad', 'int', 0);
  // A window that rounding up has added counts some of its pads, and not others.
  if (count_include_pad && window.ceil_mode) return undefined;
  return nhwcAveragePool.call(g, [source], { ...window, count_include_pad }, { name: node.name });
}

/** Group norm, as opset 18 spells it. */
const reshapedGroupNorm = rule(
  { op: 'Reshape', inputs: [{ op: 'InstanceNormalization', inputs: ['Reshape'] }] },
  ({ g, nodes: [, norm, split], inputs: [groups, shape] }) => {
    const x = g.value(split.inputs[0]);
    const source = channelsLastSource(g, x);
    if (
      source?.type !== 'float32' ||
      groups.dims?.[0] !== x.dims![0] ||
      !sameDims(g.contentsOf(shape), x.dims)
    )
      return undefined;
    const [y] = groupNorm(g, source, norm) ?? [];
    return y && toChannelsFirst(g, y);
  },
);

/** With `all`, also those whose input has its channels first. */
export function layers(all: boolean): Fusion[] {
  return [
    needing([nhwcMaxPool, nhwcMaxPoolGrad], layer('MaxPool', all, pool)),
    needing([nhwcAveragePool, nhwcAveragePoolGrad], layer('AveragePool', all, pool)),
    needing([nhwcResize, nhwcResizeGrad], layer('Resize', all, resize)),
    layer(syncBatchNorm.key, all, (source, { g, node, inputs }) => {
      const given = syncBatchNorm.argumentsOf(node);
      return given.axis === 1
        ? syncBatchNorm.call(g, inputs.with(0, source), { ...given, axis: -1 }, { name: node.name })
        : undefined;
    }),
    layer('BatchNormalization', all, (source, { g, node, inputs }) => {
      if (attribute(node, 'training_mode', 'int') || inputs.some(({ type }) => type !== 'float32'))
        return undefined;
      const [, scale, bias] = inputs;
      const [mean, variance] = inputs.slice(3).map((statistic) => g.stopGradient(statistic));
      const slope = g.div(scale, g.sqrt(g.add(variance, attribute(node, 'epsilon', 'float', 1e-5))));
      return [g.add(g.mul(g.sub(source, mean), slope), bias)];
    }),
    ...[
      layer('InstanceNormalization', all, (source, { g, node }) => groupNorm(g, source, node)),
      reshapedGroupNorm,
    ].map((fusion) => needing([nhwcGroupNorm, nhwcGroupNormGrad], fusion)),
  ];
}
