/** Passes over a tensor seen as columns: sums down each, in a fixed order, and maps that have settings for each. */
import { elementCount } from '../../../graph/tensor/tensor.js';
import type { KernelContext } from '../kernel.js';
import { BUSY_THREADS, joined, threadForEach, type GpuTensor, type Parts } from '../launch.js';
import { writing, type Width } from './elements.js';
import { generate, labelOf, type Code } from './generate.js';
import { teamOf } from './team.js';
import { workgroupReduction } from './wgsl.js';

/** `[outer, length, inner]`, with a column for each of `outer * inner`. It counts values, which may be quads. */
export interface Columns {
  outer: number;
  length: number;
  inner: number;
  /** With the channels first, this many neighbours belong to one column. They count towards `length`. */
  run?: number;
}

/** `prelude` runs once for a `column`, and `body` for each of its values, which lies at `i`. */
export interface ColumnCode extends Code {
  prelude?: string;
}

export interface Reduction {
  pass?: string;
  columns: Columns;
  /** Of the terms and their totals. */
  type: keyof typeof FLOATS_IN;
  /** An expression in `a` and `b`, and its neutral element. By default a sum. */
  join?: { expression: string; neutral: string };
  /** What both pieces of code need. */
  shared?: Parts;
  /** Its body defines `term`. In its prelude, `leads` is true for one thread of each column. */
  terms: ColumnCode;
  /** Its body gets each `column` with its `total`. */
  totals: Code;
}

const FLOATS_IN = { f32: 1, vec2f: 2, vec4f: 4, mat2x4f: 8 };

/** Fewer terms than this are not worth sharing out. */
const SHORT = 32;
/** What a thread, or a workgroup, may take alone when that saves a second dispatch. */
const LONGEST_FOR_THREAD = 256;
const LONGEST_FOR_WORKGROUP = 4096;
/** A workgroup reads down its column against the order of memory, which is harmless up to this many values in all. */
const MOST_READ_ACROSS = 2 ** 19;
const MOST_CHUNKS = 2 ** 14;
const ROWS_PER_THREAD = 8;

/** The type of two values of this width, which are `[0]` and `[1]` of it. */
export function pairOf(width: Width): Reduction['type'] {
  return width === 4 ? 'mat2x4f' : 'vec2f';
}

/** `index_of(column, row)` */
export function indexing({ outer, length, inner, run = 1 }: Columns): Parts {
  let index = '(column / p.inner * p.length + row) * p.inner + column % p.inner';
  if (run > 1) index = '(row / p.run * p.inner + column) * p.run + row % p.run';
  return {
    sizes: { columns: outer * inner, length, inner, run },
    helpers: [`fn index_of(column: u32, row: u32) -> u32 { return ${index}; }`],
  };
}

/** A loop over the rows of `column`, which finds each without a division where it can. */
function forEachRow({ run = 1 }: Columns, first: string, last: string, step: string, body: string): string {
  return /* wgsl */ `
    let top = index_of(column, 0);
    for (var row = ${first}; row < ${last}; row += ${step}) {
      let i = ${run > 1 ? 'index_of(column, row)' : 'top + row * p.inner'};
      ${body}
    }`;
}

/** Each of the `chunks` of a column goes to one thread, or the whole column to one workgroup. */
function reduceChunks(context: KernelContext, reduction: Reduction, chunks: number, isShared: boolean): void {
  const { pass, columns, type, shared, terms, totals } = reduction;
  const { expression, neutral } = reduction.join ?? { expression: 'a + b', neutral: `${type}()` };
  const team = teamOf(isShared);
  // Either way, neighbouring threads read neighbouring addresses.
  const interleaves = isShared || columns.inner === 1 || (columns.run ?? 1) > 1;
  const [first, last, step] = interleaves
    ? [`chunk + ${team.member}`, 'p.length', `p.chunks * ${team.size}`]
    : ['chunk * p.span', 'min((chunk + 1) * p.span, p.length)', '1'];
  context.dispatch({
    name: labelOf(context, pass),
    ...joined(
      ...[shared, terms, totals, indexing(columns)],
      { sizes: { chunks, span: Math.ceil(columns.length / chunks) } },
      `fn join(a: ${type}, b: ${type}) -> ${type} { return ${expression}; }`,
      isShared && workgroupReduction('workgroup_join', type, 'join(a, b)'),
    ),
    main: /* wgsl */ `
      for (var task = ${team.index}; task < p.columns * p.chunks; task += ${team.count}) {
        let column = ${interleaves ? 'task / p.chunks' : 'task % p.columns'};
        let chunk = ${interleaves ? 'task % p.chunks' : 'task / p.columns'};
        var total = ${neutral};
        {
          let leads = ${first} == 0;
          ${terms.prelude ?? ''}
          ${forEachRow(columns, first, last, step, `${terms.body} total = join(total, term);`)}
        }
        total = ${team.join('workgroup_join', 'total')};
        if (${team.member} == 0) { ${totals.body} }
      }`,
    workgroups: team.workgroupsFor(columns.outer * columns.inner * chunks),
  });
}

/** Long columns are cut into enough chunks to fill a GPU, and a second dispatch joins those. */
export function reduceColumns(context: KernelContext, reduction: Reduction): void {
  const { outer, length, inner } = reduction.columns;
  const count = outer * inner;
  if (length <= SHORT || (inner > 1 && length <= LONGEST_FOR_THREAD && count >= BUSY_THREADS / 8))
    return reduceChunks(context, reduction, 1, false);
  if (length <= LONGEST_FOR_WORKGROUP && (inner === 1 || count * length <= MOST_READ_ACROSS))
    return reduceChunks(context, reduction, 1, true);
  const chunks = Math.ceil(Math.min(BUSY_THREADS / count, length / SHORT, MOST_CHUNKS));
  if (chunks === 1) return reduceChunks(context, reduction, 1, false);

  const { type, pass, totals } = reduction;
  const partials = [context.allocate('float32', [count, chunks, FLOATS_IN[type]]), type] as const;
  const toPartials = { writes: { partials }, body: 'partials[column * p.chunks + chunk] = total;' };
  reduceChunks(context, { ...reduction, totals: toPartials }, chunks, false);
  const second: Reduction = {
    ...reduction,
    pass: pass ? `${pass}/join` : 'join',
    columns: { outer: count, length: chunks, inner: 1 },
    terms: { reads: { partials }, body: 'let term = partials[i];' },
    totals,
  };
  reduceChunks(context, second, 1, chunks > SHORT);
}

/** Fills `y`. The body defines `value`. A thread takes several rows, so that the prelude's loads are shared. */
export function mapColumns(
  context: KernelContext,
  y: GpuTensor,
  width: Width,
  columns: Columns,
  { prelude = '', body, ...parts }: ColumnCode,
  pass?: string,
): GpuTensor {
  const { outer, length, inner, run = 1 } = columns;
  const all = joined(parts, indexing(columns));
  if (inner === 1 || run > 1 || y.type !== 'float32') {
    const column = 'let column = i / (p.length * p.inner) * p.inner + i / p.run % p.inner;';
    return generate(context, y, width, { ...all, body: `${column} ${prelude} ${body}` }, pass);
  }
  const span = Math.ceil(Math.min(elementCount(y.dims) / width / BUSY_THREADS, ROWS_PER_THREAD)) || 1;
  const task = /* wgsl */ `
    let column = i % p.columns;
    let first = i / p.columns * p.span;
    ${prelude}
    ${forEachRow(columns, 'first', 'min(first + p.span, p.length)', '1', `${body} result[i] = value;`)}`;
  context.dispatch({
    name: labelOf(context, pass),
    ...joined(all, writing('result', y, width)),
    ...threadForEach(outer * inner * Math.ceil(length / span), { ...all.sizes, span }, task),
  });
  return y;
}
