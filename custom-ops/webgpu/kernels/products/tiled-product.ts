/**
 * The matrix multiplication behind every convolution and MatMul. A thread keeps a tile of up to 8 x 8 results in
 * registers, and neighbouring threads take neighbouring tiles, so that the cache serves what they share. Where the
 * tiles are too few to fill a GPU, the sums are split, and a second dispatch adds the parts in a fixed order.
 */
import { range } from '../../../../graph/shapes/dims.js';
import { elementCount } from '../../../../graph/tensor/tensor.js';
import type { KernelContext } from '../../kernel.js';
import { BUSY_THREADS, joined, type GpuTensor, type Parts } from '../../launch.js';
import { reduceColumns } from '../../shaders/columns.js';
import { writing } from '../../shaders/elements.js';
import { compile, type Computed, type Epilogue } from '../../shaders/formula.js';
import { dispatchForEach } from '../../shaders/generate.js';
import { withEpilogues } from './epilogue.js';

/**
 * One of the two matrices. Its lines are the rows of the left one, or the columns of the right one. The functions
 * write WGSL for one line, or for four that are neighbours in memory, and `id` ends the names that belong to it.
 */
export interface Factor {
  tensor: GpuTensor;
  /** Along which of the two its elements are neighbours in memory. */
  contiguous: 'depth' | 'lines';
  /** Whether every four of those are a quad of the buffer. */
  aligned: boolean;
  /** Runs once, and sees `line${id}` and `batch`. */
  locate?(id: string): string;
  /** Runs at the start of each pass. */
  enter?(id: string): string;
  /** The index of the element at depth `k`. */
  address(id: string, k: string): string;
  /** False where that element is padding. Its address must still lie in the tensor. */
  valid?(id: string): string;
}

export interface Product {
  batches: number;
  rows: number;
  columns: number;
  depth: number;
  left: Factor;
  right: Factor;
  /** The depth is run through once for each `tap`. `start` begins each, and may skip it with `continue`. */
  taps?: { count: number; start: string };
  /** For factors that follow the depth step by step, from `first` on. */
  cursor?: { start: string; advance: string };
  result: {
    dims: readonly number[];
    /** From `batch`, `row` and `column`: the index `at`, and how many `lanes` of the next four columns exist. */
    locate: string;
    /** How far apart those lie, if they are no quad of the buffer. */
    spacing?: number;
  };
  parts?: Parts;
}

/** A part of a split depth is at least a cache line long, which also repays finding a tap's pixels. */
const SHORTEST_SPLIT = 32;
/** Where threads are still few, none takes more terms than about this of a window's taps. */
const LONGEST_WALK = 128;
const WIDEST_GROUP = 8;
const LANES = range(0, 4);

/** Half a tile wastes less on a narrow matrix. */
function tileFor(lines: number): number {
  return lines < 32 && Math.ceil(lines / 4) % 2 === 1 ? 4 : 8;
}

/** The code of one factor for a tile of `size` lines, of which the first is `start`. */
class Side {
  private readonly ids: string[];

  constructor(
    private readonly name: string,
    private readonly factor: Factor,
    size: number,
    /** Whether the depth may end within a step. */
    private readonly ragged: boolean,
  ) {
    this.ids = range(0, this.byLine ? size : size / 4).map((i) => `_${name}${i}`);
  }

  private get byLine(): boolean {
    return this.factor.contiguous === 'depth';
  }

  parts(): Parts {
    const { name, factor } = this;
    const element = (lane: number): string => `${name}[min(at + ${lane}, p.${name}_last)]`;
    const quad = factor.aligned ? `${name}[at / 4]` : `vec4(${LANES.map(element)})`;
    return {
      reads: { [name]: [factor.tensor, factor.aligned ? 'vec4f' : 'f32'] },
      sizes: { [`${name}_last`]: elementCount(factor.tensor.dims) - 1 },
      helpers: [`fn quad_of_${name}(at: u32) -> vec4f { return ${quad}; }`],
    };
  }

  /** Lines beyond the last repeat it. Their results are not stored. */
  locate(start: string, count: string): string {
    const line = (i: number): string =>
      this.byLine ? `min(${start} + ${i}, ${count} - 1)` : `min(${start} + ${4 * i}, (${count} - 1) & ~3u)`;
    return this.ids
      .map((id, i) => `let line${id} = ${line(i)}; ${this.factor.locate?.(id) ?? ''}`)
      .join('\n');
  }

  enter(): string {
    return this.ids.map((id) => this.factor.enter?.(id) ?? '').join('\n');
  }

  /** What the multiplications at depth `k + step` need and do not have yet. */
  load(step: number): string {
    if (this.byLine && step > 0) return '';
    const { address, valid } = this.factor;
    const inDepth = this.byLine ? 'k + vec4u(0, 1, 2, 3) < vec4(last)' : `k + ${step} < last`;
    const loadOne = (id: string): string => {
      const at = address(id, `(k + ${step})`);
      let quad = `quad_of_${this.name}(${at})`;
      if (valid) quad = `select(vec4f(), ${quad}, ${valid(id)})`;
      return `let quad${id}_${step} = ${this.ragged ? `select(vec4f(), ${quad}, ${inDepth})` : quad};`;
    };
    return this.ids.map(loadOne).join('\n');
  }

  element(line: number, step: number): string {
    return this.byLine
      ? `quad${this.ids[line]}_0[${step}]`
      : `quad${this.ids[line >> 2]}_${step}[${line % 4}]`;
  }

  fourLines(quad: number, step: number): string {
    if (!this.byLine) return `quad${this.ids[quad]}_${step}`;
    return `vec4(${LANES.map((lane) => this.element(4 * quad + lane, step))})`;
  }
}

/** `store(batch, row, column, sums)`, for four columns. */
function storing({ result: { dims, locate, spacing } }: Product, y: GpuTensor, epilogue: Epilogue): Parts {
  const { parts, width } = compile(epilogue.formula, { dims, quads: !spacing, given: epilogue.result });
  const write =
    width === 4
      ? 'if (lanes > 0) { y[at / 4] = formula_at(at / 4, sums); }'
      : `for (var lane = 0u; lane < min(lanes, 4); lane++) {
          y[at + lane * p.spacing] = formula_at(at + lane * p.spacing, sums[lane]);
        }`;
  const store = `fn store(batch: u32, row: u32, column: u32, sums: vec4f) { ${locate} ${write} }`;
  return joined(parts, writing('y', y, width), { sizes: { spacing: spacing ?? 1 } }, store);
}

/** A thread's share of a sum: a `span` of the depth under `tapSpan` taps. There are `count` such shares. */
interface Split {
  span: number;
  /** How many cover the depth. */
  spans: number;
  tapSpan: number;
  count: number;
}

function splitOf({ batches, rows, columns, depth, taps }: Product): Split {
  const tiles = batches * Math.ceil(rows / tileFor(rows)) * Math.ceil(columns / tileFor(columns));
  const most = Math.floor(depth / SHORTEST_SPLIT);
  const wanted = tiles > 0 && tiles < BUSY_THREADS / 4 ? Math.min(Math.ceil(BUSY_THREADS / tiles), most) : 1;
  const span = 4 * Math.max(Math.ceil(depth / 4 / Math.max(wanted, 1)), 1);
  const [spans, tapCount] = [Math.max(Math.ceil(depth / span), 1), taps?.count ?? 1];
  const lacking = Math.ceil(BUSY_THREADS / 8 / (tiles * spans));
  const groups = tiles > 0 ? Math.min(lacking, Math.ceil((tapCount * span) / LONGEST_WALK)) : 1;
  const tapSpan = Math.ceil(tapCount / groups);
  return { span, spans, tapSpan, count: spans * Math.ceil(tapCount / tapSpan) };
}

/** Dispatches the tiles, once for each share of the sums. `store` takes their results, and also sees `split`. */
function multiplyTiles(
  context: KernelContext,
  product: Product,
  { span, spans, tapSpan, count }: Split,
  sink: Parts,
  store: string,
): void {
  const { batches, rows, columns, depth, taps, cursor } = product;
  const [height, width] = [rows, columns].map(tileFor);
  const [left, right] = [
    new Side('left', product.left, height, depth % 4 !== 0),
    new Side('right', product.right, width, depth % 4 !== 0),
  ];
  const [down, across] = [Math.ceil(rows / height), Math.ceil(columns / width)];
  const group = range(1, WIDEST_GROUP + 1).findLast((size) => across % size === 0)!;
  const quads = width / 4;
  const sums = range(0, height * quads).map((i) => `sum${i}`);
  const multiply = (step: number): string => /* wgsl */ `
    ${left.load(step)}
    ${right.load(step)}
    ${cursor?.advance ?? ''}
    ${sums.map((sum, i) => `${sum} += ${left.element(Math.floor(i / quads), step)} * ${right.fourLines(i % quads, step)};`).join('\n')}`;
  const task = /* wgsl */ `
    let strip = i / p.group / p.down;
    let top = i / p.group % p.down * ${height};
    let start = (strip % p.strips * p.group + i % p.group) * ${width};
    let batch = strip / p.strips % p.batches;
    let split = strip / p.strips / p.batches;
    let first = split % p.spans * p.span;
    let first_tap = split / p.spans * p.tap_span;
    let last = min(first + p.span, p.depth);
    ${left.locate('top', 'p.rows')}
    ${right.locate('start', 'p.width')}
    ${cursor?.start ?? ''}
    ${sums.map((sum) => `var ${sum} = vec4f();`).join(' ')}
    ${taps ? `for (var tap = first_tap; tap < min(first_tap + p.tap_span, TAPS); tap++) { ${taps.start}` : '{'}
      ${left.enter()}
      ${right.enter()}
      for (var k = first; k < last; k += 4) { ${LANES.map(multiply).join('\n')} }
    }
    // A loop, so that the code of the store stands once.
    var tile = array(${sums});
    for (var j = 0u; j < ${sums.length}; j++) {
      let row = top + j / ${quads};
      let column = start + j % ${quads} * 4;
      if (row < p.rows && column < p.width) { let sums = tile[j]; ${store} }
    }`;
  const sizes = {
    batches,
    rows,
    width: columns,
    depth,
    span,
    spans,
    tap_span: tapSpan,
    down,
    group,
    strips: across / group,
  };
  const parts = joined(product.parts, left.parts(), right.parts(), sink, { sizes });
  dispatchForEach(context, batches * down * across * count, { ...parts, body: task });
}

function run(context: KernelContext, product: Product, epilogue: Epilogue): GpuTensor {
  const { batches, rows, columns } = product;
  const y = context.allocate('float32', product.result.dims);
  const sink = storing(product, y, epilogue);
  const split = splitOf(product);
  if (split.count === 1) {
    multiplyTiles(context, product, split, sink, 'store(batch, row, column, sums);');
    return y;
  }
  const [splits, quads] = [split.count, Math.ceil(columns / 4)];
  const partials = [context.allocate('float32', [splits, batches, rows, quads, 4]), 'vec4f'] as const;
  const toPartials = 'partials[((split * p.batches + batch) * p.rows + row) * p.quads + column / 4] = sums;';
  multiplyTiles(context, product, split, { writes: { partials }, sizes: { quads } }, toPartials);
  reduceColumns(context, {
    pass: 'join',
    columns: { outer: 1, length: splits, inner: batches * rows * quads },
    type: 'vec4f',
    terms: { reads: { partials }, body: 'let term = partials[i];' },
    totals: {
      ...joined(product.parts, sink, { sizes: { rows, quads, width: columns } }),
      body: 'store(column / p.quads / p.rows, column / p.quads % p.rows, column % p.quads * 4, total);',
    },
  });
  return y;
}

export function multiply(context: KernelContext, product: Product, addend?: GpuTensor): Computed {
  return withEpilogues(context, product.result.dims, addend, (epilogue) => run(context, product, epilogue));
}
