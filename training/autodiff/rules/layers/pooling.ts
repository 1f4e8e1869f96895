import { attribute, requiredAttribute } from '../../../../graph/attributes.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import type { Value } from '../../../../graph/model.js';
import { range } from '../../../../graph/shapes/dims.js';
import { elementCount, tensorOf } from '../../../../graph/tensor/tensor.js';
import type { GradientContext, GradientRule, GradientRules } from '../../rule.js';
import { alongAxis, fixedInts, nonZero, rankOf, reshapeLike, selected, signOf } from '../../shaping.js';
import { positions, scatterAdd } from '../../transposes/scatter.js';
import { slide, spread, statedWindow, unfold, windowOf, type Window } from '../../window.js';

/** A window with more taps than this is taken one axis at a time, as unfolding it whole would cost memory. */
const MOST_UNFOLDED_TAPS = 9;

/** A window that is longer than this along an axis is not unfolded at all. */
const LONGEST_UNFOLDED_AXIS = 13;

function poolWindow({ g, node, inputs: [x], y }: GradientContext): Window {
  return windowOf(g, node, requiredAttribute(node, 'kernel_shape', 'ints'), x, y);
}

/** `[N * C, 1, ...]`: pooling treats every channel alike. */
function planes(g: GraphBuilder, x: Value, { kernel }: Window): Value {
  const space = kernel.map((_, axis) => g.dim(x, axis + 2));
  return g.reshape(x, [g.mul(g.dim(x, 0), g.dim(x, 1)), 1, ...space]);
}

/** The transpose of `unfold`. */
function fold(g: GraphBuilder, taps: Value, window: Window): Value {
  const count = elementCount(window.kernel);
  const diagonal = range(0, count * count).map((i) => Number(i % (count + 1) === 0));
  // onnxruntime has no float64 convolution.
  const type = taps.type === 'float64' ? 'float32' : taps.type;
  const placement = g.constant(tensorOf(type, [count, 1, ...window.kernel], diagonal));
  return g.cast(spread(g, g.cast(taps, type), placement, window), taps.type);
}

/** True at the first element along `axis` that equals `maximum`. It needs no indices, which WebGPU lacks. */
function firstMaximum(g: GraphBuilder, x: Value, maximum: Value, axis: number): Value {
  const size = g.dim(x, axis);
  const priority = alongAxis(g, g.sub(g.cast(size, 'float32'), positions(g, size)), axis, rankOf(x));
  const claims = g.mul(g.cast(g.equal(x, maximum), 'float32'), priority);
  return g.equal(claims, g.reduce('ReduceMax', claims, [axis], true));
}

/** Hands `dy` to the first maximum of each window, through a chain of windows that amount to the whole one. */
function routeToMaxima(
  g: GraphBuilder,
  image: Value,
  dy: Value,
  [window, ...rest]: readonly Window[],
): Value {
  const taps = unfold(g, image, window, -Infinity);
  const maxima = g.reduce('ReduceMax', taps, [1], true);
  const arriving = rest.length > 0 ? routeToMaxima(g, maxima, dy, rest) : dy;
  return fold(g, selected(g, firstMaximum(g, taps, maxima, 1), arriving), window);
}

/** One window for each axis, the last axis first, which keeps "first" in row-major order. */
function byAxis({ kernel, strides, dilations, before, after }: Window): Window[] {
  return range(0, kernel.length)
    .reverse()
    .map((axis) => {
      const only = <T>(list: readonly T[], neutral: T): T[] =>
        list.map((item, i) => (i === axis ? item : neutral));
      return {
        kernel: only(kernel, 1),
        strides: only(strides, 1),
        dilations: only(dilations, 1),
        before: only(before, 0),
        after: only(after, 0),
      };
    });
}

/** Pools again for the index of each maximum, at a cost that the window does not change. */
const routeByIndex: GradientRule = ({ g, node, inputs: [x], dy }) => {
  const [, indices] = g.ops('MaxPool', [x], { ...node.attributes, storage_order: undefined }, { outputs: 2 });
  const flat = (value: Value): Value => g.reshape(value, [g.size(dy)]);
  // A window with no finite element has no index.
  const dx = scatterAdd(g, g.ints([g.size(x)]), flat(g.max(indices, 0)), flat(dy), 0);
  return [reshapeLike(g, dx, x)];
};

const maxPool: GradientRule = (context) => {
  const { g, inputs, dy } = context;
  const window = poolWindow(context);
  if (Math.max(...window.kernel) > LONGEST_UNFOLDED_AXIS) return routeByIndex(context);
  const chain = elementCount(window.kernel) > MOST_UNFOLDED_TAPS ? byAxis(window) : [window];
  return [
    reshapeLike(g, routeToMaxima(g, planes(g, inputs[0], window), planes(g, dy, window), chain), inputs[0]),
  ];
};

const globalMaxPool: GradientRule = ({ g, inputs: [x], y, dy }) => {
  const rows = (value: Value): Value => g.op('Flatten', [value], { axis: 2 });
  return [reshapeLike(g, selected(g, firstMaximum(g, rows(x), rows(y), 1), rows(dy)), x)];
};

const averagePool: GradientRule = (context) => {
  const {
    g,
    node,
    inputs: [x],
    dy,
  } = context;
  const window = poolWindow(context);
  const kernel = (value: number): Value => g.filled([1, 1, ...window.kernel], value, x.type);
  const scattered = (grid: Value, weight: number): Value =>
    reshapeLike(g, spread(g, grid, kernel(weight), window), x);
  const padless =
    window.before.every((pad) => pad === 0) &&
    window.after.every((pad) => typeof pad === 'number' && pad <= 0);
  const countsPads = attribute(node, 'count_include_pad', 'int') && !attribute(node, 'ceil_mode', 'int');
  if (padless || countsPads) return [scattered(planes(g, dy, window), 1 / elementCount(window.kernel))];
  // The divisor varies near the border. Pooling an image of ones shows which one the forward node used.
  const ones = g.filled([1, 1, g.shape(x, 2)], 1, x.type);
  const inside = slide(g, ones, kernel(1), window);
  const share = g.div(
    g.reshape(g.op('AveragePool', [ones], node.attributes), g.shape(inside)),
    g.max(inside, 1),
  );
  return [scattered(g.mul(planes(g, dy, window), share), 1)];
};

/** The gradient of a p-norm, which is 0 where the norm is. `toInputs` hands a value of each norm to its elements. */
function throughNorm(
  { g, node, inputs: [x], y, dy }: GradientContext,
  toInputs: (grid: Value) => Value,
): Value {
  const p = attribute(node, 'p', 'int', 2);
  const shares = toInputs(selected(g, g.greater(y, 0), g.div(dy, g.pow(nonZero(g, y), p - 1))));
  return g.mul(shares, p === 2 ? x : g.mul(signOf(g, x), g.pow(g.abs(x), p - 1)));
}

const lpPool: GradientRule = (context) => {
  const {
    g,
    inputs: [x],
  } = context;
  const window = poolWindow(context);
  const ones = g.filled([1, 1, ...window.kernel], 1, x.type);
  return [
    throughNorm(context, (grid) => reshapeLike(g, spread(g, planes(g, grid, window), ones, window), x)),
  ];
};

/** Col2Im adds up what the taps of a window hold, so its transpose unfolds the image. */
const col2Im: GradientRule = ({ g, node, inputs: [x, , block], dy }) => {
  const window = statedWindow(node, fixedInts(g, block));
  return [reshapeLike(g, unfold(g, planes(g, dy, window), window), x)];
};

export const poolingRules: GradientRules = {
  MaxPool: maxPool,
  GlobalMaxPool: globalMaxPool,
  AveragePool: averagePool,
  LpPool: lpPool,
  GlobalLpPool: (context) => [throughNorm(context, (norms) => norms)],
  Col2Im: col2Im,
};
