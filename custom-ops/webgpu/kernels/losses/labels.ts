import type { DataType } from '../../../../graph/tensor/data-type.js';
import { checkCounts, checkTypes, type KernelContext } from '../../kernel.js';
import { workgroupsFor, type Binding, type GpuTensor } from '../../launch.js';
import { COUNTER } from '../../shaders/wgsl.js';

/** Labels beyond 32 bits saturate, and NaN becomes the largest, so that neither can pass for a class. */
const DECODERS: Partial<Record<DataType, { element: string; decode: string }>> = {
  int32: { element: 'i32', decode: 'raw' },
  int64: { element: 'vec2i', decode: 'select(0x7fffffff ^ (raw.y >> 31), raw.x, raw.y == (raw.x >> 31))' },
  float32: {
    element: 'u32',
    decode: 'select(i32(bitcast<f32>(raw)), 0x7fffffff, (raw & 0x7fffffff) > 0x7f800000)',
  },
};

export interface Labels {
  readonly count: number;
  /** To be bound as `labels`. */
  readonly binding: Binding;
  /** `label_at(position) -> i32`, and the loss's own `is_positive(label) -> bool`. */
  readonly helpers: string[];
}

/** `rules` is WGSL that defines `is_positive`, for `countPositives`. It may use `p.channels`. */
export function bindLabels(labels: GpuTensor, count: number, rules: string = ''): Labels {
  checkTypes({ labels }, 'float32', 'int32', 'int64');
  checkCounts({ labels }, count);
  const { element, decode } = DECODERS[labels.type]!;
  const reader = `fn label_at(position: u32) -> i32 { let raw = labels[position]; return ${decode}; }`;
  return { count, binding: [labels, element], helpers: [reader, rules] };
}

/** An integer attribute as a WGSL literal. No label equals one that saturates here. */
export function labelLiteral(value: number): string {
  return `i32(${Math.min(Math.max(value, 1 - 2 ** 31), 2 ** 31 - 2)})`;
}

export function countPositives(context: KernelContext, labels: Labels, channels: number): GpuTensor {
  const counter = context.zeros('uint32', []);
  context.dispatch({
    name: `${context.node.opType}/count`,
    reads: { labels: labels.binding },
    writes: { counter: [counter, 'atomic<u32>'] },
    sizes: { count: labels.count, channels },
    helpers: [...labels.helpers, COUNTER],
    main: /* wgsl */ `
      var positives = 0u;
      for (var i = thread; i < p.count; i += threads) { positives += u32(is_positive(label_at(i))); }
      add_to_counter(lane, positives);`,
    workgroups: workgroupsFor(labels.count),
  });
  return counter;
}
