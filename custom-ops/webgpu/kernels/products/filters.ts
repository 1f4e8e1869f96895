import { elementCount } from '../../../../graph/tensor/tensor.js';
import type { KernelContext } from '../../kernel.js';
import type { GpuTensor } from '../../launch.js';
import { reading } from '../../shaders/elements.js';
import { generate } from '../../shaders/generate.js';

/** How a convolution's channels are shared out. `inputs` and `outputs` are those of one group. */
export interface Channels {
  groups: number;
  inputs: number;
  outputs: number;
}

export function roundedToQuads(count: number): number {
  return 4 * Math.ceil(count / 4);
}

/**
 * The weights as `[taps, inputs, groups, outputs]`, with zeros after each group's outputs up to a whole quad.
 * A convolution and the gradient of its input both read them so, and share one copy.
 */
export function packedFilters(
  context: KernelContext,
  w: GpuTensor,
  { groups, inputs, outputs }: Channels,
): GpuTensor {
  return context.derived(w, `filters of ${groups} groups in [${w.dims}]`, () => {
    const [taps, padded] = [elementCount(w.dims.slice(2)), roundedToQuads(outputs)];
    const body = /* wgsl */ `
      let output = i % p.padded;
      let line = i / p.padded;
      let number = line % p.groups * p.outputs + min(output, p.outputs - 1);
      let weight = w((number * p.inputs + line / p.groups % p.inputs) * p.taps + line / p.groups / p.inputs);
      let value = select(0, weight, output < p.outputs);`;
    const code = { ...reading('w', w), sizes: { taps, groups, inputs, outputs, padded }, body };
    return generate(context, context.allocate('float32', [taps, inputs, groups, padded]), 1, code, 'filters');
  });
}
