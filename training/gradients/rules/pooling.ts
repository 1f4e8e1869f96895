import { attribute, requiredAttribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { elementCount, tensorOf } from '../../../graph/tensor.js';
import type { GradientContext, GradientRule, GradientRules } from '../rule.js';
import { positions } from '../scatter.js';
import { alongAxis, indicator, rankOf, reshapeLike, sliceAxis } from '../shaping.js';
import { padded, slide, spread, windowOf, type Window } from '../window.js';

/** A window with more taps than this is taken one axis at a time, as unfolding it whole would cost memory. */
const MOST_UNFOLDED_TAPS = 9;

function poolWindow({ g, node, inputs: [x], y }: GradientContext): Window {
  return windowOf(g, node, requiredAttribute(node, 'kernel_shape', 'ints'), x, y);
}

/** `[N * C, 1, ...]`: pooling treats every channel alike. */
function planes(g: GraphBuilder, x: Value): Value {
  return g.reshape(x, [g.mul(g.dim(x, 0), g.dim(x, 1)), 1, g.shape(x, 2)]);
}

/** What each tap of the window reads, along axis 1 in row-major order. */
function unfold(g: GraphBuilder, image: Value, window: Window): Value {
  const { kernel, strides, dilations } = window;
  return kernel.reduceRight(
    (taps, size, axis) => {
      const slices = range(0, size).map((tap) => {
        const unread = (size - 1 - tap) * dilations[axis];
        return sliceAxis(g, taps, axis + 2, tap * dilations[axis], -unread || undefined, strides[axis]);
      });
      return g.concat(slices, 1);
    },
    padded(g, image, window, -Infinity),
  );
}

/** The transpose of `unfold`. */
function fold(g: GraphBuilder, taps: Value, window: Window): Value {
  const count = elementCount(window.kernel);
  const diagonal = range(0, count * count).map((i) => Number(i % (count + 1) === 0));
  return spread(g, taps, g.constant(tensorOf(taps.type, [count, 1, ...window.kernel], diagonal)), window);
}

/** 1 at the first element along `axis` that equals `maximum`. It needs no indices, which WebGPU lacks. */
function firstMaximum(g: GraphBuilder, x: Value, maximum: Value, axis: number): Value {
  const size = g.dim(x, axis);
  const priority = alongAxis(g, g.sub(g.cast(size, 'float32'), positions(g, size)), axis, rankOf(x));
  const claims = g.mul(g.cast(g.equal(x, maximum), 'float32'), priority);
  return indicator(g, g.equal(claims, g.reduce('ReduceMax', claims, [axis], true)), x);
}

/** Hands `dy` to the first maximum of each window, through a chain of windows that amount to the whole one. */
function routeToMaxima(
  g: GraphBuilder,
  image: Value,
  dy: Value,
  [window, ...rest]: readonly Window[],
): Value {
  const taps = unfold(g, image, window);
  const maxima = g.reduce('ReduceMax', taps, [1], true);
  const arriving = rest.length > 0 ? routeToMaxima(g, maxima, dy, rest) : dy;
  return fold(g, g.mul(firstMaximum(g, taps, maxima, 1), arriving), window);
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

const maxPool: GradientRule = (context) => {
  const { g, inputs, dy } = context;
  const window = poolWindow(context);
  const chain = elementCount(window.kernel) > MOST_UNFOLDED_TAPS ? byAxis(window) : [window];
  return [reshapeLike(g, routeToMaxima(g, planes(g, inputs[0]), planes(g, dy), chain), inputs[0])];
};

const globalMaxPool: GradientRule = ({ g, inputs: [x], y, dy }) => {
  const rows = (value: Value): Value => g.op('Flatten', [value], { axis: 2 });
  return [reshapeLike(g, g.mul(firstMaximum(g, rows(x), rows(y), 1), rows(dy)), x)];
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
  if (padless || countsPads) return [scattered(planes(g, dy), 1 / elementCount(window.kernel))];
  // The divisor varies near the border. Pooling an image of ones shows which one the forward node used.
  const ones = g.filled([1, 1, g.shape(x, 2)], 1, x.type);
  const inside = slide(g, ones, kernel(1), window);
  const share = g.div(
    g.reshape(g.op('AveragePool', [ones], node.attributes), g.shape(inside)),
    g.max(inside, 1),
  );
  return [scattered(g.mul(planes(g, dy), share), 1)];
};

export const poolingRules: GradientRules = {
  MaxPool: maxPool,
  GlobalMaxPool: globalMaxPool,
  AveragePool: averagePool,
};
