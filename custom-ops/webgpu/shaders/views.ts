/** A view reads a tensor through strides, which covers broadcasts, transposes and slices. */
import { elementCount } from '../../../graph/tensor/tensor.js';
import { joined, type GpuTensor, type Parts } from '../launch.js';
import { reading, valueType, type Width } from './elements.js';

export interface Axis {
  size: number;
  stride: number;
}

export interface View {
  tensor: GpuTensor;
  axes: readonly Axis[];
  offset: number;
}

/** The tensor, broadcast to `dims`. */
export function viewOf(tensor: GpuTensor, dims: readonly number[] = tensor.dims): View {
  const own = [...dims.slice(tensor.dims.length).map(() => 1), ...tensor.dims];
  const axes = dims.map((size, i) => ({ size, stride: own[i] === 1 ? 0 : elementCount(own.slice(i + 1)) }));
  return { tensor, axes, offset: 0 };
}

export function permuted(view: View, order: readonly number[]): View {
  return { ...view, axes: order.map((axis) => view.axes[axis]) };
}

/** The fewest axes that visit the same elements. */
function collapsed({ axes }: View): Axis[] {
  const result: Axis[] = [];
  for (const { size, stride } of axes.filter(({ size }) => size !== 1)) {
    const outer = result.at(-1);
    if (outer?.stride === size * stride) result[result.length - 1] = { size: outer.size * size, stride };
    else result.push({ size, stride });
  }
  return result.length > 0 ? result : [{ size: 1, stride: 0 }];
}

/** Whether the view is its tensor's memory as it lies. */
export function isWhole(view: View): boolean {
  const [{ size, stride }, ...more] = collapsed(view);
  const covers = size === elementCount(view.tensor.dims) && (stride === 1 || size === 1);
  return covers && more.length === 0 && view.offset === 0;
}

export function hasQuads(view: View): boolean {
  const axes = collapsed(view);
  const { size, stride } = axes.at(-1)!;
  // A last quad that is not whole may reach into a buffer's padding.
  const isFlat = axes.length === 1 && (stride === 0 || isWhole(view));
  return view.tensor.type === 'float32' && (size % 4 === 0 || isFlat);
}

/** `NAME(i)`: the value at `i` of the view. Sizes and strides are uniforms, so other shapes share the shader. */
export function readingView(name: string, view: View, width: Width): Parts {
  const { tensor, offset } = view;
  if (isWhole(view) && elementCount(tensor.dims) > 1) return reading(name, tensor, width);
  const axes = collapsed(view);
  const last = axes.length - 1;
  const sizes: Record<string, number> = { [`${name}_offset`]: offset };
  const steps = axes.map(({ size, stride }, k) => {
    Object.assign(sizes, { [`${name}_size${k}`]: size, [`${name}_stride${k}`]: stride });
    const add = `at += rest ${k > 0 ? `% p.${name}_size${k}` : ''} * p.${name}_stride${k};`;
    return `${stride === 0 ? '' : add} ${k > 0 ? `rest /= p.${name}_size${k};` : ''}`;
  });
  const starts = [offset, ...axes.slice(0, last).map(({ stride }) => stride)];
  const isAligned = width === 4 && axes[last].stride === 1 && starts.every((start) => start % 4 === 0);
  const element = (lane: number): string => `${name}_source(at + ${lane} * p.${name}_stride${last})`;
  let value = `${name}_source(at)`;
  if (isAligned) value = `${name}_source(at / 4)`;
  else if (width === 4) value = `vec4(${axes[last].stride === 0 ? value : [0, 1, 2, 3].map(element)})`;
  const reader = /* wgsl */ `
    fn ${name}(i: u32) -> ${valueType(tensor.type, width)} {
      var rest = ${width} * i;
      var at = p.${name}_offset;
      ${steps.reverse().join('\n')}
      return ${value};
    }`;
  return joined(reading(`${name}_source`, tensor, isAligned ? 4 : 1), { sizes }, reader);
}
