import { attribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { sameDims } from '../../../graph/shapes/dims.js';
import { NoGradient, type GradientRule, type GradientRules } from '../rule.js';
import { alongAxis, axisOf, fixedInts, indicator, rankOf, reshapeLike, zerosLike } from '../shaping.js';
import { placed, positions, positionsOf, scatterAdd, ungather } from '../transposes/scatter.js';

const gather: GradientRule = ({ g, node, inputs: [x, indices], dy }) => {
  const axis = axisOf(x, attribute(node, 'axis', 'int', 0));
  const size = g.dim(x, axis);
  const count = g.size(indices);
  const lines =
    indices.dims?.length === 1 ? dy : g.reshape(dy, [g.shape(x, 0, axis), count, g.shape(x, axis + 1)]);
  const [index, ...others] = g.contentsOf(indices) ?? [];
  if (typeof index === 'number' && others.length === 0) {
    return [placed(g, lines, axis, index < 0 ? g.add(size, index) : g.ints([index]), size)];
  }
  return [ungather(g, lines, g.reshape(indices, [count]), axis, size)];
};

/** The transpose of GatherElements. One pick from each line, as a loss makes, needs only a mask. */
export function ungatherElements(g: GraphBuilder, dy: Value, indices: Value, x: Value, given: number): Value {
  const axis = x.dims ? axisOf(x, given) : given;
  if (!x.dims || !sameDims(indices.dims, x.dims.with(axis, 1)))
    return scatterAdd(g, g.shape(x), indices, dy, axis);
  const size = g.dim(x, axis);
  const picked = g.equal(positionsOf(g, indices, size), alongAxis(g, positions(g, size), axis, rankOf(x)));
  return g.mul(indicator(g, picked, dy), dy);
}

/** ScatterND races on repeated indices when it adds, so the indices are made flat and go along one axis. */
const gatherNd: GradientRule = ({ g, node, inputs: [x, indices], dy }) => {
  const depth = attribute(node, 'batch_dims', 'int', 0) + fixedInts(g, g.dim(indices, -1))[0];
  const count = g.reduce('ReduceProd', g.shape(x, 0, depth));
  const rows = g.op('GatherND', [g.reshape(g.iota(count), g.shape(x, 0, depth)), indices], node.attributes);
  const lines = g.reshape(dy, [g.size(rows), g.shape(x, depth)]);
  return [reshapeLike(g, ungather(g, lines, g.reshape(rows, [g.size(rows)]), 0, g.ints([count])), x)];
};

const compress: GradientRule = ({ g, node, inputs: [x, condition], dy }) => {
  const given = attribute(node, 'axis', 'int');
  const size = given === undefined ? g.ints([g.size(x)]) : g.dim(x, given);
  const indices = g.op('Compress', [g.iota(size), condition], { axis: 0 });
  return [reshapeLike(g, ungather(g, dy, indices, axisOf(x, given ?? 0), size), x)];
};

function scatter(gatherType: string): GradientRule {
  return ({ g, node, inputs: [, indices, updates], dy }) => {
    const reduction = attribute(node, 'reduction', 'string', 'none');
    if (reduction !== 'none' && reduction !== 'add')
      throw new NoGradient("only the reductions 'none' and 'add' are supported");
    const attributes = { axis: attribute(node, 'axis', 'int') };
    const survivors =
      reduction === 'add' ? dy : g.op(node.opType, [dy, indices, zerosLike(g, updates)], attributes);
    return [survivors, undefined, g.op(gatherType, [dy, indices], attributes)];
  };
}

export const indexingRules: GradientRules = {
  Gather: gather,
  GatherElements: ({ g, node, inputs: [x, indices], dy }) => [
    ungatherElements(g, dy, indices, x, attribute(node, 'axis', 'int', 0)),
  ],
  GatherND: gatherNd,
  Compress: compress,
  ScatterElements: scatter('GatherElements'),
  ScatterND: scatter('GatherND'),
  TopK: ({ g, node, inputs: [x], outputs: [, indices], dy }) => [
    ungatherElements(g, dy, indices, x, attribute(node, 'axis', 'int', -1)),
  ],
};
