/** The operators that only move elements, by rules that follow from the shapes. */
import { attribute as optional } from '../../../../graph/attributes.js';
import { range } from '../../../../graph/shapes/dims.js';
import { sliceBounds } from '../../../../graph/shapes/indexing.js';
import { elementCount, tensorOf } from '../../../../graph/tensor/tensor.js';
import { permute } from '../../../definitions/step/elementwise.js';
import {
  check,
  each,
  numbersOf,
  reshaped,
  viewAtAxis,
  type Kernel,
  type KernelContext,
  type Kernels,
} from '../../kernel.js';
import { joined, MOST_BINDINGS, type GpuTensor } from '../../launch.js';
import { reading, valueType, widthFor } from '../../shaders/elements.js';
import { generate } from '../../shaders/generate.js';
import { hasQuads, isWhole, permuted, readingView, viewOf, type View } from '../../shaders/views.js';

/** The view's elements in a tensor of their own, unless they already lie so. */
export function gatherView(context: KernelContext, view: View, dims?: readonly number[]): GpuTensor {
  dims ??= view.axes.map(({ size }) => size);
  if (isWhole(view)) return reshaped(view.tensor, dims);
  const width = hasQuads(view) ? 4 : 1;
  const code = { ...readingView('x', view, width), body: 'let value = x(i);' };
  return generate(context, context.allocate(view.tensor.type, dims), width, code);
}

function narrowed(view: View, axis: number, first: number, size: number, step: number = 1): View {
  const { stride } = view.axes.at(axis)!;
  const axes = view.axes.with(axis, { size, stride: stride * step });
  return { ...view, axes, offset: view.offset + first * stride };
}

const transpose: Kernel = (context, [x]) => {
  const order = optional(context.node, 'perm', 'ints', range(0, x.dims.length).reverse());
  return [gatherView(context, permuted(viewOf(x), order), context.resultDims())];
};

const slice: Kernel = (context, [x, ...lists]) => {
  const dims = context.resultDims();
  const [starts, ends, axes = range(0, starts.length), steps = axes.map(() => 1)] = lists.map(
    (list) => list && numbersOf(list),
  );
  check(!steps.includes(0), 'A step may not be 0.');
  const view = axes.reduce((whole, axis, i) => {
    const { first, count } = sliceBounds(x.dims.at(axis)!, starts[i], ends[i], steps[i]);
    return narrowed(whole, axis, first, count, count > 1 ? steps[i] : 1);
  }, viewOf(x));
  return [gatherView(context, view, dims)];
};

const split: Kernel = (context, [x]) => {
  const { axis, channels } = viewAtAxis(context, x, optional(context.node, 'axis', 'int', 0));
  let end = 0;
  const parts = context.node.outputs.map((_, i) => {
    const size = context.resultDims(i)[axis];
    end += size;
    return gatherView(context, narrowed(viewOf(x), axis, end - size, size));
  });
  check(end === channels, `Its parts add up to ${end}, and the axis has ${channels}.`);
  return parts;
};

const tile: Kernel = (context, [x, repeats]) => {
  const view = viewOf(x);
  const axes = numbersOf(repeats).flatMap((size, axis) => [{ size, stride: 0 }, view.axes[axis]]);
  return [gatherView(context, { ...view, axes }, context.resultDims())];
};

const constantOfShape: Kernel = (context) => {
  const value = optional(context.node, 'value', 'tensor', tensorOf('float32', [1], [0]));
  return [gatherView(context, viewOf(reshaped(context.upload(value), []), context.resultDims()))];
};

function concatenate(context: KernelContext, parts: readonly GpuTensor[], axis: number): GpuTensor {
  const most = MOST_BINDINGS - 1;
  if (parts.length === 1) return parts[0];
  if (parts.length > most) {
    const groups = range(0, Math.ceil(parts.length / most)).map((i) => parts.slice(i * most, (i + 1) * most));
    return concatenate(
      context,
      groups.map((group) => concatenate(context, group, axis)),
      axis,
    );
  }
  const [{ type, dims }] = parts;
  const length = parts.reduce((sum, part) => sum + part.dims[axis], 0);
  const runs = parts.map((part) => elementCount(part.dims.slice(axis)));
  const width = runs.every((run) => widthFor(run, parts[0]) === 4) ? 4 : 1;
  const sizes = Object.fromEntries(runs.map((run, k) => [`run${k}`, run / width]));
  const picks = parts.map(
    (_, k) => `if (at < p.run${k}) { value = x${k}(row * p.run${k} + at); } at -= p.run${k};`,
  );
  const body = /* wgsl */ `
    let whole = ${parts.map((_, k) => `p.run${k}`).join(' + ')};
    let row = i / whole;
    // Past its part it wraps round, and is then beyond every later one.
    var at = i % whole;
    var value: ${valueType(type, width)};
    ${picks.join('\n')}`;
  const readers = joined({ sizes }, ...parts.map((part, k) => reading(`x${k}`, part, width)));
  return generate(context, context.allocate(type, dims.with(axis, length)), width, { ...readers, body });
}

const concat: Kernel = (context, parts) => [
  concatenate(context, parts, viewAtAxis(context, { dims: context.resultDims() }).axis),
];

/** Where `at`, which counts from the first element of an axis of `size`, finds its value. */
const PAD_SOURCES: Record<string, string> = {
  constant: 'at',
  edge: 'clamp(at, 0, size - 1)',
  reflect: 'size - 1 - abs(abs(at) % max(2 * size - 2, 1) - size + 1)',
};

const pad: Kernel = (context, [x, pads, fill, list]) => {
  const dims = context.resultDims();
  const amounts = numbersOf(pads);
  const padded = list
    ? numbersOf(list).map((axis) => (axis + dims.length) % dims.length)
    : range(0, dims.length);
  const before = dims.map((_, axis) => amounts[padded.indexOf(axis)] ?? 0);
  const rank = dims.findLastIndex((size, axis) => size !== x.dims[axis] || before[axis] !== 0) + 1;
  const inner = elementCount(dims.slice(rank));
  const width = widthFor(inner, x);
  const sizes: Record<string, number> = { inner: inner / width };
  const steps = range(0, rank).map((k) => {
    Object.assign(sizes, { [`own${k}`]: x.dims[k], [`padded${k}`]: dims[k], [`before${k}`]: before[k] });
    return /* wgsl */ `{
      let size = i32(p.own${k});
      let at = i32(rest % p.padded${k} - p.before${k});
      let source = u32(${PAD_SOURCES[optional(context.node, 'mode', 'string', 'constant')]});
      inside &= source < p.own${k};
      index += source * stride;
      stride *= p.own${k};
      rest /= p.padded${k};
    }`;
  });
  const body = /* wgsl */ `
    var rest = i / p.inner;
    var index = i % p.inner;
    var stride = p.inner;
    var inside = true;
    ${steps.reverse().join('\n')}
    var value = ${valueType(x.type, width)}(${fill ? 'fill(0)' : ''});
    if (inside) { value = x(index); }`;
  const parts = joined({ sizes }, reading('x', x, width), fill && reading('fill', fill));
  return [generate(context, context.allocate(x.type, dims), width, { ...parts, body })];
};

export const LAYOUT_KERNELS: Kernels = {
  ...each('Flatten Reshape Squeeze Unsqueeze', {
    run: (context, [x]) => [reshaped(x, context.resultDims())],
    hostInputs: [1],
  }),
  ...each(`Transpose ${permute.key}`, { run: transpose }),
  Expand: { run: (context, [x]) => [gatherView(context, viewOf(x, context.resultDims()))], hostInputs: [1] },
  Slice: { run: slice, hostInputs: [1, 2, 3, 4] },
  Split: { run: split, hostInputs: [1] },
  Tile: { run: tile, hostInputs: [1] },
  ConstantOfShape: { run: constantOfShape, hostInputs: [0] },
  Concat: { run: concat },
  Pad: {
    run: pad,
    hostInputs: [1, 3],
    takes: (node) => Object.hasOwn(PAD_SOURCES, optional(node, 'mode', 'string', 'constant')),
  },
};
