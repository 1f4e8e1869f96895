/** Gathers and scatters. An index out of range is clamped here; the guards round the node make its result NaN. */
import { attribute as optional } from '../../../../graph/attributes.js';
import type { Node } from '../../../../graph/model.js';
import { elementCount } from '../../../../graph/tensor/tensor.js';
import {
  check,
  viewAtAxis,
  type Kernel,
  type KernelContext,
  type KernelEntry,
  type Kernels,
} from '../../kernel.js';
import { joined, type GpuTensor, type Parts } from '../../launch.js';
import { reading, widthFor } from '../../shaders/elements.js';
import { dispatchForEach, generate } from '../../shaders/generate.js';
import { viewOf } from '../../shaders/views.js';

/** `position(i, size)`: where along an axis of that size the index at `i` points. */
function positions(indices: GpuTensor): Parts {
  const reader = /* wgsl */ `
    fn position(i: u32, size: u32) -> u32 {
      let index = indices(i).x;
      return min(select(index, index + size, index >= 0x80000000), size - 1);
    }`;
  return joined(reading('indices', indices), reader);
}

function axisView(context: KernelContext, x: GpuTensor): ReturnType<typeof viewAtAxis> {
  return viewAtAxis(context, x, optional(context.node, 'axis', 'int', 0));
}

const gather: Kernel = (context, [x, indices]) => {
  const { channels: size, inner } = axisView(context, x);
  const width = widthFor(inner, x);
  const sizes = { size, inner: inner / width, picks: elementCount(indices.dims) };
  const body = /* wgsl */ `
    let line = i / p.inner;
    let value = x((line / p.picks * p.size + position(line % p.picks, p.size)) * p.inner + i % p.inner);`;
  const parts = joined({ sizes }, reading('x', x, width), positions(indices));
  return [generate(context, context.allocate(x.type, context.resultDims()), width, { ...parts, body })];
};

/** The shape of what the indices pick, and `element_for(i)`: where in `x` element `i` of that lies. */
type Picking = (
  context: KernelContext,
  x: GpuTensor,
  indices: GpuTensor,
) => { dims: readonly number[]; parts: Parts };

/** Each index picks an element that lies where it does itself, but along the node's axis. */
const alongAxis: Picking = (context, x, indices) => {
  const { axis, channels: size } = axisView(context, x);
  check(
    indices.dims.length === x.dims.length && indices.dims.every((own, k) => k === axis || own <= x.dims[k]),
    `Indices of shape [${indices.dims}] do not fit in [${x.dims}].`,
  );
  const sizes: Record<string, number> = { size };
  const steps = viewOf(x).axes.map(({ stride }, k) => {
    Object.assign(sizes, { [`size${k}`]: indices.dims[k], [`stride${k}`]: stride });
    return `at += ${k === axis ? 'position(i, p.size)' : `rest % p.size${k}`} * p.stride${k}; rest /= p.size${k};`;
  });
  const finder = `fn element_for(i: u32) -> u32 { var rest = i; var at = 0u; ${steps.reverse().join('\n')} return at; }`;
  return { dims: indices.dims, parts: joined({ sizes }, positions(indices), finder) };
};

/** Each row of indices picks what lies at those first coordinates. */
const byCoordinates: Picking = (_context, x, indices) => {
  const depth = indices.dims.at(-1)!;
  check(depth <= x.dims.length, `Indices of shape [${indices.dims}] do not fit in [${x.dims}].`);
  const sizes: Record<string, number> = { inner: elementCount(x.dims.slice(depth)) };
  const line = x.dims.slice(0, depth).reduce((outer, size, k) => {
    sizes[`size${k}`] = size;
    return `(${outer} * p.size${k} + position(i / p.inner * ${depth} + ${k}, p.size${k}))`;
  }, '0');
  const finder = `fn element_for(i: u32) -> u32 { return ${line} * p.inner + i % p.inner; }`;
  return {
    dims: [...indices.dims.slice(0, -1), ...x.dims.slice(depth)],
    parts: joined({ sizes }, positions(indices), finder),
  };
};

function gathering(pick: Picking): KernelEntry {
  return {
    run(context, [x, indices]) {
      const { dims, parts } = pick(context, x, indices);
      const code = { ...joined(reading('x', x), parts), body: 'let value = x(element_for(i));' };
      return [generate(context, context.allocate(x.type, dims), 1, code)];
    },
    takes: (node) => !optional(node, 'batch_dims', 'int'),
  };
}

/** WGSL has no atomic floats. Updates that meet in one element are added in no fixed order. */
const SCATTERS: Record<string, string> = {
  none: 'atomicStore(&y[at], bitcast<u32>(updates(i)));',
  add: /* wgsl */ `
    var old = atomicLoad(&y[at]);
    loop {
      let attempt = atomicCompareExchangeWeak(&y[at], old, bitcast<u32>(bitcast<f32>(old) + updates(i)));
      if (attempt.exchanged) { break; }
      old = attempt.old_value;
    }`,
};

function scattering(pick: Picking): KernelEntry {
  const scatterOf = (node: Node): string => optional(node, 'reduction', 'string', 'none');
  return {
    run(context, [x, indices, updates]) {
      const { dims, parts } = pick(context, x, indices);
      check(`${updates.dims}` === `${dims}`, `The updates must have shape [${dims}], not [${updates.dims}].`);
      const copy = { ...reading('x', x, 4), body: 'let value = x(i);' };
      const y = generate(context, context.allocate('float32', x.dims), 4, copy, 'copy');
      const all = joined(parts, reading('updates', updates), { writes: { y: [y, 'atomic<u32>'] } });
      const body = `let at = element_for(i); ${SCATTERS[scatterOf(context.node)]}`;
      dispatchForEach(context, elementCount(dims), { ...all, body });
      return [y];
    },
    takes: (node, [type]) => type === 'float32' && Object.hasOwn(SCATTERS, scatterOf(node)),
  };
}

export const INDEXING_KERNELS: Kernels = {
  Gather: { run: gather },
  GatherElements: gathering(alongAxis),
  GatherND: gathering(byCoordinates),
  ScatterElements: scattering(alongAxis),
  ScatterND: scattering(byCoordinates),
};
