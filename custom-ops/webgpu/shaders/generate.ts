import { elementCount } from '../../../graph/tensor/tensor.js';
import type { KernelContext } from '../kernel.js';
import { joined, threadForEach, type GpuTensor, type Parts } from '../launch.js';
import { codecOf, valueType, type Width } from './elements.js';

/** A piece of WGSL, with what it needs. */
export interface Code extends Parts {
  body: string;
}

/** The name of a dispatch: the node's operator, then which of its passes this is. */
export function labelOf({ node }: KernelContext, pass?: string): string {
  return pass ? `${node.opType}/${pass}` : node.opType;
}

/** One dispatch that runs `body` for each `i` below `count`. */
export function dispatchForEach(
  context: KernelContext,
  count: number,
  { body, ...parts }: Code,
  pass?: string,
): void {
  context.dispatch({
    name: labelOf(context, pass),
    ...joined(parts),
    ...threadForEach(count, parts.sizes, body),
  });
}

/** Fills `y`. `body` sees an index `i`, in steps of `width`, and defines the `value` there. */
export function generate(
  context: KernelContext,
  y: GpuTensor,
  width: Width,
  { body, ...parts }: Code,
  pass?: string,
): GpuTensor {
  const { word, perWord, encode } = codecOf(y.type);
  const values = Math.ceil(elementCount(y.dims) / width);
  // Small elements share a word, which one thread must write whole.
  const packing = /* wgsl */ `
    var word = 0u;
    for (var k = 0u; k < ${perWord} && ${perWord} * i + k < p.values; k++) {
      word |= ${encode(`value_at(${perWord} * i + k)`)} << (${32 / perWord} * k);
    }
    result[i] = word;`;
  const all = joined(
    parts,
    { writes: { result: [y, width === 4 ? 'vec4f' : word] }, sizes: { values } },
    `fn value_at(i: u32) -> ${valueType(y.type, width)} { ${body} return value; }`,
  );
  const store = perWord > 1 ? packing : `result[i] = ${encode('value_at(i)')};`;
  dispatchForEach(context, Math.ceil(values / perWord), { ...all, body: store }, pass);
  return y;
}
