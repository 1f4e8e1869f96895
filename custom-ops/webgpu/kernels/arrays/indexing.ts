/** Gathers and scatters. An index out of range is clamped here; the guards round the node make its result NaN. */
import { attribute as optional } from '../../../../graph/attributes.js';
import { elementCount } from '../../../../graph/tensor/tensor.js';
import { check, viewAtAxis, type Kernel, type KernelContext, type Kernels } from '../../kernel.js';
import { joined, threadForEach, type GpuTensor, type Parts } from '../../launch.js';
import { reading, widthFor } from '../../shaders/elements.js';
import { generate } from '../../shaders/generate.js';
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

/** `element_for(i)`: the element of `x` that lies where index `i` does, but along the node's axis. */
function elementFinder(context: KernelContext, x: GpuTensor, indices: GpuTensor): Parts {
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
  return joined({ sizes }, positions(indices), finder);
}

const gatherElements: Kernel = (context, [x, indices]) => {
  const parts = joined(reading('x', x), elementFinder(context, x, indices));
  const body = 'let value = x(element_for(i));';
  return [generate(context, context.allocate(x.type, indices.dims), 1, { ...parts, body })];
};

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

const scatterElements: Kernel = (context, [x, indices, updates]) => {
  check(
    `${updates.dims}` === `${indices.dims}`,
    `The updates must have shape [${indices.dims}], not [${updates.dims}].`,
  );
  const copy = { ...reading('x', x, 4), body: 'let value = x(i);' };
  const y = generate(context, context.allocate('float32', x.dims), 4, copy, 'copy');
  const parts = joined(reading('updates', updates), elementFinder(context, x, indices));
  const scatter = SCATTERS[optional(context.node, 'reduction', 'string', 'none')];
  context.dispatch({
    name: 'ScatterElements',
    ...parts,
    writes: { y: [y, 'atomic<u32>'] },
    ...threadForEach(elementCount(indices.dims), parts.sizes, `let at = element_for(i); ${scatter}`),
  });
  return [y];
};

export const INDEXING_KERNELS: Kernels = {
  Gather: { run: gather },
  GatherElements: { run: gatherElements },
  ScatterElements: {
    run: scatterElements,
    takes: (node, [type]) =>
      type === 'float32' && Object.hasOwn(SCATTERS, optional(node, 'reduction', 'string', 'none')),
  },
};
