import { attribute, requiredAttribute } from '../../../graph/attributes.js';
import { END } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { isStatic, range } from '../../../graph/shapes/dims.js';
import { each, type GradientContext, type GradientRule, type GradientRules } from '../rule.js';
import { axisOf, fixedInts, rankOf, reshapeLike, sumTo, zerosLike } from '../shaping.js';
import { interleaved, ungather } from '../transposes/scatter.js';

/** Padding by reflection or repetition is a gather along each axis. Padding the positions gives its indices. */
const copyingPad: GradientRule = ({ g, node, inputs: [x, pads, , given], dy }) => {
  const axes = given ? fixedInts(g, given).map((axis) => axisOf(x, axis)) : range(0, rankOf(x));
  const dx = axes.reduce((part, axis, i) => {
    const amounts = g.ints(g.gather(pads, g.ints([i, i + axes.length])));
    if (g.contentsOf(amounts)?.every((amount) => amount === 0)) return part;
    const size = g.dim(x, axis);
    return ungather(g, part, g.op('Pad', [g.iota(size), amounts], node.attributes), axis, size);
  }, dy);
  return [dx];
};

const constantPad: GradientRule = ({ g, inputs: [, pads, fill, axes], dy }) => {
  const dx = g.op('Pad', [dy, g.ints(g.neg(pads)), undefined, axes]);
  return [dx, undefined, fill && reshapeLike(g, g.sub(g.sum(dy), g.sum(dx)), fill)];
};

/** The longest step of a Slice whose gaps are filled with zeros. A longer one may reach far beyond the tensor. */
const LONGEST_GAP = 8;

/** The starts, ends and steps of a Slice along every axis, where only the run can tell which axes it cuts. */
function boundsByAxis({ g, inputs: [x, starts, ends, axes, steps] }: GradientContext): Value[] {
  const places = axes ? g.cast(axes, 'int64') : g.iota(g.size(starts));
  return (
    [
      [starts, 0],
      [ends, END],
      [steps, 1],
    ] as const
  ).map(([list, uncut]) => {
    const whole = g.ints(range(0, rankOf(x)).fill(uncut));
    return list ? g.op('ScatterElements', [whole, places, g.cast(list, 'int64')]) : whole;
  });
}

const slice: GradientRule = (context) => {
  const {
    g,
    inputs: [x, starts, ends, given, steps],
    dy,
  } = context;
  const count = starts.dims?.[0];
  const listed = given ? g.contentsOf(given) : typeof count === 'number' ? range(0, count) : undefined;
  const axes = isStatic(listed) ? listed.map((axis) => axisOf(x, axis)) : range(0, rankOf(x));
  const bounds = isStatic(listed)
    ? [starts, ends, steps ?? g.ints(axes.map(() => 1))]
    : boundsByAxis(context);
  const dx = axes.reduce((part, axis, i) => {
    const [start, end, step] = bounds.map((list) => g.ints([g.gather(g.cast(list, 'int64'), i)]));
    const size = g.dim(x, axis);
    const stride = g.contentsOf(step)?.[0];
    if (typeof stride !== 'number' || stride < 1 || stride > LONGEST_GAP) {
      return ungather(g, part, g.slice(g.iota(size), [start], [end], [0], [step]), axis, size);
    }
    // Slicing the positions resolves negative and oversized bounds just as the forward node did.
    const before = g.shape(g.slice(g.iota(size), [0], [start]));
    return interleaved(g, part, axis, stride, before, size);
  }, dy);
  return [dx];
};

const tile: GradientRule = ({ g, inputs: [x, repeats], dy }) => {
  const repeated = range(0, rankOf(x)).filter((axis) => g.contentsOf(repeats)?.[axis] !== 1);
  const dx = repeated.reduce((part, axis) => {
    const copies = [g.shape(part, 0, axis), g.gather(repeats, axis), g.dim(x, axis), g.shape(part, axis + 1)];
    return g.sum(g.reshape(part, copies), [axis]);
  }, dy);
  return [dx];
};

const depthToSpace: GradientRule = ({ g, node, inputs: [x], dy }) => {
  const block = requiredAttribute(node, 'blocksize', 'int');
  const blocks = g.reshape(dy, [g.shape(dy, 0, 2), g.dim(x, 2), block, g.dim(x, 3), block]);
  const channelsOutside = attribute(node, 'mode', 'string') === 'CRD';
  return [reshapeLike(g, g.transpose(blocks, channelsOutside ? [0, 1, 3, 5, 2, 4] : [0, 3, 5, 1, 2, 4]), x)];
};

export const layoutRules: GradientRules = {
  ...each('Flatten Reshape Squeeze Unsqueeze', ({ g, inputs: [x], dy }) => [reshapeLike(g, dy, x)]),
  Expand: ({ g, inputs: [x], dy }) => [sumTo(g, dy, x)],
  Transpose: ({ g, node, dy }) => {
    const perm = attribute(node, 'perm', 'ints');
    return [g.op('Transpose', [dy], { perm: perm?.map((_, axis) => perm.indexOf(axis)) })];
  },
  Concat: ({ g, node, inputs, dy }) => {
    const axis = requiredAttribute(node, 'axis', 'int');
    const sizes = g.ints(inputs.map((x) => g.dim(x, axis)));
    return g.ops('Split', [dy, sizes], { axis }, { outputs: inputs.length });
  },
  Split: ({ g, node, outputs, dys }) => {
    const parts = outputs.map((y, i) => dys[i] ?? zerosLike(g, y));
    return [g.concat(parts, attribute(node, 'axis', 'int', 0))];
  },
  Pad: (context) =>
    (attribute(context.node, 'mode', 'string', 'constant') === 'constant' ? constantPad : copyingPad)(
      context,
    ),
  Slice: slice,
  Tile: tile,
  Trilu: ({ g, node, inputs, dy }) => [g.op('Trilu', inputs.with(0, dy), node.attributes)],
  DepthToSpace: depthToSpace,
  SpaceToDepth: ({ g, node, dy }) => [g.op('DepthToSpace', [dy], node.attributes)],
};
