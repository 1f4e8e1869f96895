/** MaxRoiPool. A thread for each bin finds its maximum. For the gradient, each pixel collects from the bins that it won. */
import { elementCount } from '../../../../graph/tensor/tensor.js';
import { attribute, check, checkTypes, type KernelContext } from '../../kernel.js';
import { joined, threadForEach, type GpuTensor, type Launch } from '../../launch.js';
import { FLOATS } from '../../shaders/wgsl.js';
import { boxesByTile, overNearBoxes } from './boxes-by-tile.js';

const MOST_BINS = 16384;

/** The fields of `p` that all passes share. Each box is cut into `rows` by `columns` bins. */
type Geometry = Record<'batch' | 'channels' | 'height' | 'width' | 'boxes' | 'rows' | 'columns', number>;

/** Boxes, cut into bins. */
interface Bins {
  geometry: Geometry;
  /** Of the pooled tensor. */
  dims: number[];
  /** `images[box]` is -1 for a bad box. `spans` holds the pixels `[x, y)` of each box's rows, then its columns. */
  reads: Launch['reads'];
}

const CUTTING = /* wgsl */ `
  // Halves go away from zero, where WGSL's round takes them to even.
  fn pixel_at(place: f32) -> i32 {
    let scaled = clamp(rounded(place * p.scale), -0x1p22f, 0x1p22f);
    return i32(trunc(scaled) + select(0, sign(scaled), abs(scaled - trunc(scaled)) >= 0.5));
  }

  // a / b, correctly rounded. WGSL's division is not, and its last bit decides where a bin ends.
  fn quotient(a: u32, b: u32) -> f32 {
    var digits = a / b;
    var rest = a % b;
    var exponent = 2;
    for (; digits < (1u << 25); exponent--) {
      digits = 2 * digits + 2 * rest / b;
      rest = 2 * rest % b;
    }
    let up = (digits & 2) != 0 && ((digits & 5) != 0 || rest != 0);
    return ldexp(f32((digits >> 2) + u32(up)), exponent);
  }

  fn span_of(first: f32, last: f32, bin: u32, bins: u32, pixels: u32) -> vec2u {
    let start = pixel_at(first);
    let size = quotient(u32(max(pixel_at(last) - start + 1, 1)), bins);
    let offsets = vec2(floor(f32(bin) * size), ceil(f32(bin + 1) * size));
    return vec2u(clamp(start + vec2i(offsets), vec2i(), vec2(i32(pixels))));
  }`;

const SPANS = /* wgsl */ `
  fn row_span(box: u32, row: u32) -> vec2u { return spans[box * (p.rows + p.columns) + row]; }
  fn column_span(box: u32, column: u32) -> vec2u { return row_span(box, p.rows + column); }`;

/** `winner_of(bin)`: where in `x` the bin's first maximum lies. A NaN beats every number. */
const WINNER = /* wgsl */ `
  const NOWHERE = 0xffffffffu;

  fn box_of(bin: u32) -> u32 { return bin / (p.channels * p.rows * p.columns); }

  fn winner_of(bin: u32) -> u32 {
    let box = box_of(bin);
    if (images[box] < 0) { return NOWHERE; }
    let map = u32(images[box]) * p.channels + bin / (p.rows * p.columns) % p.channels;
    let rows = row_span(box, bin / p.columns % p.rows);
    let columns = column_span(box, bin % p.columns);
    var winner = NOWHERE;
    var best = 0f;
    for (var row = rows.x; row < rows.y; row++) {
      let start = (map * p.height + row) * p.width;
      for (var at = start + columns.x; at < start + columns.y; at++) {
        if (is_nan(vec4(x[at])).x) { return at; }
        if (winner == NOWHERE || x[at] > best) {
          winner = at;
          best = x[at];
        }
      }
    }
    return winner;
  }`;

/** A bad box touches everything, and spoils it. */
const TOUCHES = /* wgsl */ `
  fn touches(box: u32, image: u32, low: vec2u, high: vec2u) -> bool {
    let first = vec2(column_span(box, 0).x, row_span(box, 0).x);
    let last = vec2(column_span(box, p.columns - 1).y, row_span(box, p.rows - 1).y);
    return images[box] < 0 || (images[box] == i32(image) && all(first < high) && all(last > low));
  }`;

const COLLECT = /* wgsl */ `
  if (images[box] < 0) { sum = nan(); }
  for (var r = 0u; r < p.rows; r++) {
    if (row < row_span(box, r).x || row >= row_span(box, r).y) { continue; }
    let first = ((box * p.channels + map % p.channels) * p.rows + r) * p.columns;
    for (var bin = first; bin < first + p.columns; bin++) {
      if (winners[bin] == i) { sum += dy[bin]; }
    }
  }`;

function geometryOf(context: KernelContext, x: GpuTensor, rois: GpuTensor): Geometry {
  checkTypes({ x, rois }, 'float32');
  check(x.dims.length === 4, `x must have rank 4, not shape [${x.dims}].`);
  check(rois.dims.length === 2 && rois.dims[1] === 5, `rois must have rows of 5, not shape [${rois.dims}].`);
  const bins = attribute(context, 'pooled_shape', 'ints');
  check(
    bins.length === 2 && bins.every((size) => size >= 1 && size <= MOST_BINS),
    `pooled_shape must be two sizes from 1 to ${MOST_BINS}, not [${bins}].`,
  );
  const [batch, channels, height, width] = x.dims;
  return { batch, channels, height, width, boxes: rois.dims[0], rows: bins[0], columns: bins[1] };
}

function cutIntoBins(context: KernelContext, x: GpuTensor, rois: GpuTensor): Bins {
  const geometry = geometryOf(context, x, rois);
  const { boxes, channels, rows, columns } = geometry;
  const reads: Launch['reads'] = {
    images: [context.allocate('int32', [boxes]), 'i32'],
    spans: [context.allocate('uint32', [boxes, rows + columns, 2]), 'vec2u'],
  };
  const body = /* wgsl */ `
    let box = i / (p.rows + p.columns);
    let line = i % (p.rows + p.columns);
    let image = rois[5 * box];
    let corners = vec4(rois[5 * box + 1], rois[5 * box + 2], rois[5 * box + 3], rois[5 * box + 4]);
    let sound = image > -1 && image < f32(p.batch) && !any(is_nan(corners) | is_nan(vec4(image)));
    if (line == 0) { images[box] = select(-1, i32(image), sound); }
    if (line < p.rows) {
      spans[i] = span_of(corners.y, corners.w, line, p.rows, p.height);
    } else {
      spans[i] = span_of(corners.x, corners.z, line - p.rows, p.columns, p.width);
    }`;
  context.dispatch({
    name: `${context.node.opType}/cut`,
    reads: { rois: [rois, 'f32'] },
    writes: reads,
    floats: { scale: attribute(context, 'spatial_scale', 'float') },
    helpers: [FLOATS, CUTTING],
    ...threadForEach(boxes * (rows + columns), geometry, body),
  });
  return { geometry, dims: [boxes, channels, rows, columns], reads };
}

export function roiPool(context: KernelContext, [x, rois]: GpuTensor[]): GpuTensor[] {
  const { geometry, dims, reads } = cutIntoBins(context, x, rois);
  const y = context.allocate('float32', dims);
  // onnxruntime's MaxRoiPool never goes below the lowest finite number.
  const body = /* wgsl */ `
    let winner = winner_of(i);
    var value = select(0, nan(), images[box_of(i)] < 0);
    if (winner != NOWHERE) { value = x[winner]; }
    y[i] = select(value, -0x1.fffffep127f, bitcast<u32>(value) == 0xff800000u);`;
  context.dispatch({
    name: 'RoiPool',
    reads: { ...reads, x: [x, 'f32'] },
    writes: { y: [y, 'f32'] },
    helpers: [FLOATS, SPANS, WINNER],
    ...threadForEach(elementCount(dims), geometry, body),
  });
  return [y];
}

export function roiPoolGrad(context: KernelContext, [dy, x, rois]: GpuTensor[]): GpuTensor[] {
  const { geometry, dims, reads } = cutIntoBins(context, x, rois);
  checkTypes({ dy }, 'float32');
  check(dy.dims.join() === dims.join(), `dy must have shape [${dims}], not [${dy.dims}].`);
  const winners = context.allocate('uint32', dims);
  context.dispatch({
    name: 'RoiPoolGrad/winners',
    reads: { ...reads, x: [x, 'f32'] },
    writes: { winners: [winners, 'u32'] },
    helpers: [FLOATS, SPANS, WINNER],
    ...threadForEach(elementCount(dims), geometry, 'winners[i] = winner_of(i);'),
  });
  const dx = context.allocate('float32', x.dims);
  const body = /* wgsl */ `
    let map = i / (p.height * p.width);
    let row = i / p.width % p.height;
    let column = i % p.width;
    let image = map / p.channels;
    var sum = 0f;
    ${overNearBoxes(COLLECT)}
    dx[i] = sum;`;
  const spans = { reads, sizes: geometry, helpers: [FLOATS, SPANS] };
  const parts = joined(spans, boxesByTile(context, geometry, joined(spans, TOUCHES)), {
    reads: { winners: [winners, 'u32'], dy: [dy, 'f32'] },
    writes: { dx: [dx, 'f32'] },
  });
  context.dispatch({
    name: 'RoiPoolGrad',
    ...parts,
    ...threadForEach(elementCount(x.dims), parts.sizes, body),
  });
  return [dx];
}
