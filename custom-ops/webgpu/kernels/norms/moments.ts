/** What the normalisations share: the moments of a column, and the activation that may follow. */
import { Activation } from '../../../definitions/step/normalization.js';
import type { KernelContext } from '../../kernel.js';
import { joined, type GpuTensor, type Parts } from '../../launch.js';
import { pairOf, reduceColumns, type Columns } from '../../shaders/columns.js';
import { floatsOf, reading, writing, type Width } from '../../shaders/elements.js';
import type { Code } from '../../shaders/generate.js';

/**
 * The body of `totals` gets each `column` with its `mean`, the `remainder` that float32 drops from that, and its
 * centred sum of `squares`. Sums are taken round the median of three values, so that neither a mean far from zero
 * nor one outlier costs digits.
 */
export function measureMoments(
  context: KernelContext,
  x: GpuTensor,
  columns: Columns,
  width: Width,
  totals: Code,
): void {
  const rows = [0.3, 0.55, 0.8].map((share) => Math.floor(share * columns.length));
  const pivot = /* wgsl */ `
    fn pivot_of(column: u32) -> V {
      if (p.terms == 0) { return V(); }
      let top = column / p.stride * p.terms * p.stride + column % p.stride * p.neighbours;
      ${rows.map((_, k) => `let x${k} = x(top + p.sample${k});`).join('\n')}
      return max(min(x0, x1), min(max(x0, x1), x2));
    }`;
  const { outer, length, inner, run = 1 } = columns;
  const pivots = context.allocate('float32', [outer, inner, width]);
  const samples = rows.map((row, k) => [`sample${k}`, Math.floor(row / run) * inner * run + (row % run)]);
  const sizes = { terms: length, stride: inner, neighbours: run, ...Object.fromEntries(samples) };
  reduceColumns(context, {
    pass: 'moments',
    columns,
    type: pairOf(width),
    shared: joined(floatsOf(width), writing('pivots', pivots, width), { sizes }),
    terms: {
      ...joined(reading('x', x, width), pivot),
      prelude: 'let pivot = pivot_of(column); if (leads) { pivots[column] = pivot; }',
      body: `let gap = x(i) - pivot; let term = ${pairOf(width)}(gap, gap * gap);`,
    },
    totals: {
      ...totals,
      body: /* wgsl */ `
        let pivot = pivots[column];
        let offset = total[0] / f32(max(p.terms, 1));
        let mean = settled(pivot + offset);
        let remainder = offset - settled(mean - pivot);
        let squares = larger(total[1] - offset * total[0], V());
        ${totals.body}`,
    },
  });
}

/** It needs `floatsOf`. */
export const NORMALIZING = /* wgsl */ `
  struct Norm { mean: V, remainder: V, inverse_deviation: V }
  fn normalized(x: V, norm: Norm) -> V { return (settled(x - norm.mean) - norm.remainder) * norm.inverse_deviation; }`;

/** The result in `z`, and the gradient before the activation in `dy` and `z`. */
const ACTIVATIONS: Record<number, [forward: string, backward: string]> = {
  [Activation.none]: ['z', 'dy'],
  [Activation.relu]: ['select(z, V(), z < V())', 'select(V(), dy, z > V())'],
  [Activation.relu6]: [
    'select(select(z, V(6), z > V(6)), V(), z < V())',
    'select(V(), dy, (z > V()) & (z < V(6)))',
  ],
  [Activation.silu]: ['z * sigmoid(z)', 'dy * sigmoid(z) * (1 + z * (1 - sigmoid(z)))'],
};

/** `activated(z)` and `before_activation(dy, z)`. They need `floatsOf`. */
export function activating(activation: number): Parts {
  const [forward, backward] = ACTIVATIONS[activation];
  return joined(
    `fn activated(z: V) -> V { return ${forward}; }`,
    `fn before_activation(dy: V, z: V) -> V { return ${backward}; }`,
  );
}

/** A reader for each of the tensors, under its name. */
export function readingAll(tensors: Record<string, GpuTensor | undefined>, width: Width): Parts {
  return joined(...Object.entries(tensors).map(([name, tensor]) => tensor && reading(name, tensor, width)));
}
