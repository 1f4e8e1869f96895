import { elementCount } from '../../../../graph/tensor/tensor.js';
import { attribute, checkCounts, type Kernel, type KernelContext } from '../../kernel.js';
import { joined, type GpuTensor, type Parts } from '../../launch.js';
import { pairOf, reduceColumns } from '../../shaders/columns.js';
import { floatsOf, widthFor, writing, type Width } from '../../shaders/elements.js';
import { generate } from '../../shaders/generate.js';
import { measureMoments, NORMALIZING, readingAll } from './moments.js';

interface Rows {
  count: number;
  /** Of a row, in steps of `width`. */
  length: number;
  width: Width;
  /** `unit_at(i, row)`, which is x normalised, and the `norms` of the rows. */
  parts: Parts;
}

function measureRows(context: KernelContext, x: GpuTensor, scale: GpuTensor): Rows {
  const [count, length] = [elementCount(x.dims.slice(0, -1)), x.dims.at(-1)!];
  checkCounts({ scale }, length);
  const norms = context.allocate('float32', [count, 4]);
  measureMoments(context, x, { outer: count, length, inner: 1 }, 1, {
    ...writing('norms', norms, 4),
    floats: { epsilon: attribute(context, 'epsilon', 'float') },
    body: 'norms[column] = vec4(mean, remainder, inverseSqrt(squares / f32(p.terms) + p.epsilon), 0);',
  });
  const width = widthFor(length, x);
  const parts = joined(
    ...[floatsOf(width), NORMALIZING, readingAll({ x }, width)],
    { reads: { norms: [norms, 'vec4f'] }, sizes: { features: length / width } },
    'fn unit_at(i: u32, row: u32) -> V { let n = norms[row]; return normalized(x(i), Norm(V(n.x), V(n.y), V(n.z))); }',
  );
  return { count, length: length / width, width, parts };
}

export const layerNorm: Kernel = (context, [x, scale, bias]) => {
  const { width, parts } = measureRows(context, x, scale);
  const body = 'let value = unit_at(i, i / p.features) * scale(i % p.features) + bias(i % p.features);';
  const code = { ...joined(parts, readingAll({ scale, bias }, width)), body };
  return [generate(context, context.allocate('float32', x.dims), width, code, 'normalize')];
};

export const layerNormGrad: Kernel = (context, [dy, x, scale]) => {
  const { count, length, width, parts } = measureRows(context, x, scale);
  const shared = joined(parts, readingAll({ dy, scale }, width));
  const [dscale, dbias] = [0, 1].map(() => context.allocate('float32', scale.dims));
  reduceColumns(context, {
    pass: 'parameters',
    columns: { outer: 1, length: count, inner: length },
    type: pairOf(width),
    terms: { ...shared, body: `let term = ${pairOf(width)}(dy(i) * unit_at(i, row), dy(i));` },
    totals: {
      ...joined(writing('dscale', dscale, width), writing('dbias', dbias, width)),
      body: 'dscale[column] = total[0]; dbias[column] = total[1];',
    },
  });
  const means = [context.allocate('float32', [count, 2]), 'vec2f'] as const;
  const across = (value: string): string => (width === 4 ? `sum_of(${value})` : value);
  reduceColumns(context, {
    pass: 'rows',
    columns: { outer: count, length, inner: 1 },
    type: 'vec2f',
    terms: {
      ...shared,
      body: `let slope = dy(i) * scale(row); let term = vec2(${across('slope * unit_at(i, column)')}, ${across('slope')});`,
    },
    totals: {
      writes: { means },
      floats: { terms: length * width },
      body: 'means[column] = total / p.terms;',
    },
  });
  const body = /* wgsl */ `
    let row = i / p.features;
    let slope = dy(i) * scale(i % p.features);
    let value = (slope - (unit_at(i, row) * means[row].x + means[row].y)) * norms[row].z;`;
  const code = { ...joined(shared, { reads: { means } }), body };
  return [generate(context, context.allocate('float32', x.dims), width, code, 'input'), dscale, dbias];
};
