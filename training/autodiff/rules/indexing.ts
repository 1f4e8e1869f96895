import { attribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { sampleGrid } from '../../../graph/opset/decompositions/grid.js';
import { sameDims } from '../../../graph/shapes/dims.js';
import type { GradientRule, GradientRules } from '../rule.js';
import {
  alongAxis,
  axisOf,
  fixedInts,
  indicator,
  rankOf,
  reshapeLike,
  selected,
  zerosLike,
} from '../shaping.js';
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
  return selected(g, picked, dy);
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
  return ({ g, node, inputs: [x, indices, updates], y, dy }) => {
    const reduction = attribute(node, 'reduction', 'string', 'none');
    const attributes = { axis: attribute(node, 'axis', 'int') };
    const read = (from: Value): Value => g.op(gatherType, [from, indices], attributes);
    const write = (to: Value, values: Value, how?: string): Value =>
      g.op(node.opType, [to, indices, values], { ...attributes, reduction: how });
    if (reduction === 'none') return [write(dy, zerosLike(g, updates)), undefined, read(dy)];
    if (reduction === 'add') return [dy, undefined, read(dy)];
    if (reduction === 'mul') {
      // As in ReduceProd: the product of the other factors, which any other zero makes 0.
      const [ownZero, updateZero] = [x, updates].map((factor) => indicator(g, g.equal(factor, 0), x));
      const [own, update] = [g.add(x, ownZero), g.add(updates, updateZero)];
      const [zeros, product] = [write(ownZero, updateZero, 'add'), g.mul(dy, write(own, update, 'mul'))];
      return [
        selected(g, g.equal(zeros, ownZero), g.div(product, own)),
        undefined,
        selected(g, g.equal(read(zeros), updateZero), g.div(read(product), update)),
      ];
    }
    const [kept, won] = [g.equal(x, y), g.equal(updates, read(y))];
    const share = g.div(dy, write(indicator(g, kept, x), indicator(g, won, x), 'add'));
    return [selected(g, kept, share), undefined, selected(g, won, read(share))];
  };
}

/** Each value lies at its index into the whole output. */
const maxUnpool: GradientRule = ({ g, inputs: [, indices], dy }) => [
  g.gather(g.reshape(dy, [g.size(dy)]), indices),
];

export const indexingRules: GradientRules = {
  Gather: gather,
  GatherElements: ({ g, node, inputs: [x, indices], dy }) => [
    ungatherElements(g, dy, indices, x, attribute(node, 'axis', 'int', 0)),
  ],
  GatherND: gatherNd,
  Compress: compress,
  GridSample: ({ g, node, inputs, dy, pullback }) => {
    // One tensor may be both the picture and the grid.
    const [x, grid] = inputs.map((input) => g.op('Identity', [input]));
    return pullback(g, [x, grid], [dy], () => [sampleGrid(g, node, x, grid)]);
  },
  MaxUnpool: maxUnpool,
  ReverseSequence: ({ g, node, inputs, dy }) => [
    g.op('ReverseSequence', inputs.with(0, dy), node.attributes),
  ],
  ScatterElements: scatter('GatherElements'),
  ScatterND: scatter('GatherND'),
  TopK: ({ g, node, inputs: [x], outputs: [, indices], dy }) => [
    ungatherElements(g, dy, indices, x, attribute(node, 'axis', 'int', -1)),
  ],
};
