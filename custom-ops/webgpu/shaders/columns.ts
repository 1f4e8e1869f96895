/** Passes over a tensor seen as columns: sums down each, in a fixed order, and maps that have settings for each. */
import { elementCount } from '../../../graph/tensor/tensor.js';
import type { KernelContext } from '../kernel.js';
import {
  BUSY_THREADS,
  clampWorkgroups,
  joined,
  WORKGROUP_SIZE,
  type GpuTensor,
  type Parts,
} from '../launch.js';
import { writing, type Width } from './elements.js';
import { dispatchForEach, generate, labelOf, type Code } from './generate.js';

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
  /** Its body defines `term`, or skips it with `continue`. In its prelude, `leads` is true for one thread of each column. */
  terms: ColumnCode;
  /** Its body gets each `column` with its `total`. */
  totals: Code;
}

/** In an array, padding included. */
const FLOATS_IN = { f32: 1, vec2f: 2, vec3f: 4, vec4f: 4, mat2x4f: 8, mat3x4f: 12 };

/** Fewer terms than this are not worth sharing out. */
const SHORT = 32;
/** Enough to repay a thread's wait at the barrier. */
const TERMS_PER_MEMBER = 16;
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

/** Whether the next row of a column, and not the next column, is the next in memory. */
function runsDown({ inner, run = 1 }: Columns): boolean {
  return inner === 1 || run > 1;
}

/** Defines `total`, of the rows of `column` from `first` to before `last`. */
function totalling(reduction: Reduction, first: string, last: string, step: string): Code {
  const { columns, type, shared, terms, totals } = reduction;
  const { expression, neutral } = reduction.join ?? { expression: 'a + b', neutral: `${type}()` };
  const join = `fn join(a: ${type}, b: ${type}) -> ${type} { return ${expression}; }`;
  const body = /* wgsl */ `
    var total = ${neutral};
    if (column < p.columns) {
      let leads = ${first} == 0;
      ${terms.prelude ?? ''}
      ${forEachRow(columns, first, last, step, `${terms.body} total = join(total, term);`)}
    }`;
  return { ...joined(shared, terms, totals, indexing(columns), join), body };
}

/** Each of the `chunks` of a column goes to one thread. Neighbouring threads read neighbouring addresses. */
function reduceInThreads(context: KernelContext, reduction: Reduction, chunks: number = 1): void {
  const { pass, columns, totals } = reduction;
  const interleaves = runsDown(columns);
  const { body, ...parts } = interleaves
    ? totalling(reduction, 'chunk', 'p.length', 'p.chunks')
    : totalling(reduction, 'chunk * p.span', 'min((chunk + 1) * p.span, p.length)', '1');
  context.dispatch({
    name: labelOf(context, pass),
    ...joined(parts, { sizes: { chunks, span: Math.ceil(columns.length / chunks) } }),
    main: /* wgsl */ `
      for (var task = thread; task < p.columns * p.chunks; task += threads) {
        let column = ${interleaves ? 'task / p.chunks' : 'task % p.columns'};
        let chunk = ${interleaves ? 'task % p.chunks' : 'task / p.columns'};
        ${body}
        { ${totals.body} }
      }`,
    workgroups: clampWorkgroups((columns.outer * columns.inner * chunks) / WORKGROUP_SIZE),
  });
}

/** A team of a workgroup's threads shares a column. A short column needs few, so a workgroup takes several side by side. */
function reduceInWorkgroups(context: KernelContext, reduction: Reduction): void {
  const { pass, columns, type, totals } = reduction;
  const size = Math.min(2 ** Math.ceil(Math.log2(columns.length / TERMS_PER_MEMBER)), WORKGROUP_SIZE);
  const abreast = WORKGROUP_SIZE / size;
  const { body, ...parts } = totalling(reduction, 'member', 'p.length', 'p.team_size');
  const [place, member, spacing] = runsDown(columns)
    ? ['lane / p.team_size', 'lane % p.team_size', '1']
    : ['lane % p.abreast', 'lane / p.abreast', 'p.abreast'];
  context.dispatch({
    name: labelOf(context, pass),
    ...joined(
      parts,
      { sizes: { team_size: size, abreast } },
      `var<workgroup> shares: array<${type}, WORKGROUP_SIZE>;`,
    ),
    main: /* wgsl */ `
      let member = ${member};
      for (var group = workgroup; group * p.abreast < p.columns; group += workgroups) {
        let column = group * p.abreast + ${place};
        ${body}
        if (group != workgroup) { workgroupBarrier(); }
        shares[lane] = total;
        workgroupBarrier();
        if (member == 0 && column < p.columns) {
          for (var k = 1u; k < p.team_size; k++) { total = join(total, shares[lane + k * ${spacing}]); }
          { ${totals.body} }
        }
      }`,
    workgroups: clampWorkgroups((columns.outer * columns.inner) / abreast),
  });
}

/** Long columns are cut into enough chunks to fill a GPU, and a second dispatch joins those. */
export function reduceColumns(context: KernelContext, reduction: Reduction): void {
  const { outer, length, inner } = reduction.columns;
  const count = outer * inner;
  if (length <= SHORT || (inner > 1 && length <= LONGEST_FOR_THREAD && count >= BUSY_THREADS / 8))
    return reduceInThreads(context, reduction);
  if (length <= LONGEST_FOR_WORKGROUP && (inner === 1 || count * length <= MOST_READ_ACROSS))
    return reduceInWorkgroups(context, reduction);
  const chunks = Math.ceil(Math.min(BUSY_THREADS / count, length / SHORT, MOST_CHUNKS));
  if (chunks === 1) return reduceInThreads(context, reduction);

  const { type, pass } = reduction;
  const partials = [context.allocate('float32', [count, chunks, FLOATS_IN[type]]), type] as const;
  const toPartials = { writes: { partials }, body: 'partials[column * p.chunks + chunk] = total;' };
  reduceInThreads(context, { ...reduction, totals: toPartials }, chunks);
  const second: Reduction = {
    ...reduction,
    pass: pass ? `${pass}/join` : 'join',
    columns: { outer: count, length: chunks, inner: 1 },
    terms: { reads: { partials }, body: 'let term = partials[i];' },
  };
  (chunks > SHORT ? reduceInWorkgroups : reduceInThreads)(context, second);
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
  const span = Math.ceil(Math.min(elementCount(y.dims) / width / (BUSY_THREADS / 4), ROWS_PER_THREAD)) || 1;
  const task = /* wgsl */ `
    let column = i % p.columns;
    let first = i / p.columns * p.span;
    ${prelude}
    ${forEachRow(columns, 'first', 'min(first + p.span, p.length)', '1', `${body} result[i] = value;`)}`;
  const code = { ...joined(all, writing('result', y, width), { sizes: { span } }), body: task };
  dispatchForEach(context, outer * inner * Math.ceil(length / span), code, pass);
  return y;
}
