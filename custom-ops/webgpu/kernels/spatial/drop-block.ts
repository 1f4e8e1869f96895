/** Three passes: draw the blocks' corners as bits, spread them into a mask of bits, apply the mask. */
import { elementCount } from '../../../../graph/tensor/tensor.js';
import { attribute, check, checkCounts, checkTypes, type KernelContext } from '../../kernel.js';
import { clampWorkgroups, WORKGROUP_SIZE, workgroupsFor, type GpuTensor } from '../../launch.js';
import { asQuads, COUNTER, ELEMENTS, FLOATS, gather, loader, quadCount, storer } from '../../shaders/wgsl.js';

/** The fields of `p` that all passes share. A row of a bitmap is `words` u32s, with column 0 in the lowest bit. */
type Geometry = Record<
  'planes' | 'channels' | 'height' | 'width' | 'block' | 'corner_rows' | 'corner_columns' | 'words',
  number
>;

interface Draw {
  geometry: Geometry;
  channelsLast: boolean;
  keepProb: GpuTensor;
  randomState: GpuTensor;
}

const KEEP_RATE = /* wgsl */ `
  fn keep_rate() -> f32 {
    let low = random_state[0].z + 1;
    let high = bitcast<i32>(random_state[0].w + u32(low == 0));
    let runs = rounded(f32(high) * 4294967296 + f32(low));
    return select(keep_prob[0], max(keep_prob[0], 1 - rounded(p.decrement * runs)), p.decrement > 0);
  }`;

const HASH = /* wgsl */ `
  fn scramble(value: u32) -> u32 {
    var h = (value ^ (value >> 16)) * 0x21f0aaad;
    h = (h ^ (h >> 15)) * 0x735a2d97;
    return h ^ (h >> 15);
  }`;

export function dropBlock(context: KernelContext, [x, keepProb, randomState]: GpuTensor[]): GpuTensor[] {
  checkTypes({ x }, 'float32', 'float16');
  checkTypes({ keep_prob: keepProb }, 'float32');
  checkCounts({ keep_prob: keepProb }, 1);
  checkTypes({ random_state: randomState }, 'int64');
  checkCounts({ random_state: randomState }, 2);
  const channelsLast = attribute(context, 'channels_last', 'int') !== 0;
  const draw = { geometry: geometryOf(context, x, channelsLast), channelsLast, keepProb, randomState };
  const { mask, dropped } = spreadCorners(context, draw.geometry, drawCorners(context, draw));
  return [applyMask(context, draw, x, mask, dropped)];
}

function geometryOf(context: KernelContext, { dims }: GpuTensor, channelsLast: boolean): Geometry {
  check(dims.length === 4, `x must have rank 4, not shape [${dims}].`);
  const [batch, channels, height, width] = (channelsLast ? [0, 3, 1, 2] : [0, 1, 2, 3]).map(
    (axis) => dims[axis],
  );
  const block = attribute(context, 'block_size', 'int');
  check(block >= 1, `block_size must be at least 1, not ${block}.`);
  const empty = elementCount(dims) === 0;
  check(empty || block <= Math.min(height, width), `block_size ${block} exceeds the ${height}x${width} map.`);
  const [corner_rows, corner_columns] = [height, width].map((size) => Math.max(size - block + 1, 0));
  const words = Math.ceil(width / 32);
  return { planes: batch * channels, channels, height, width, block, corner_rows, corner_columns, words };
}

function drawCorners(context: KernelContext, { geometry, keepProb, randomState }: Draw): GpuTensor {
  const { planes, height, width, block, corner_rows, corner_columns, words } = geometry;
  const corners = context.allocate('uint32', [planes, corner_rows, words]);
  // WGSL's division is not correctly rounded, and the mask must equal the CPU's.
  const { fround } = Math;
  const coverage = fround(fround(height * width) / fround(block * block * corner_rows * corner_columns));
  context.dispatch({
    name: 'DropBlock2d/draw',
    reads: { keep_prob: [keepProb, 'f32'], random_state: [randomState, 'vec4u'] },
    writes: { corners: [corners, 'u32'] },
    sizes: { ...geometry, stream: attribute(context, 'stream', 'int') },
    floats: {
      density: attribute(context, 'alpha', 'float') * coverage,
      decrement: attribute(context, 'decrement', 'float'),
    },
    helpers: [FLOATS, KEEP_RATE, HASH],
    main: /* wgsl */ `
      let state = random_state[0];
      let key = scramble(scramble(scramble(scramble(state.x ^ 0x9e3779b9) ^ state.y) ^ state.z) ^ p.stream);
      let gamma = rounded(1 - keep_rate()) * p.density;
      for (var i = thread; i < p.planes * p.corner_rows * p.words; i += threads) {
        let row_start = i / p.words * p.corner_columns;
        let first = i % p.words * 32;
        var bits = 0u;
        for (var column = first; column < min(first + 32, p.corner_columns); column++) {
          let chance = f32(scramble(scramble(row_start + column) ^ key) >> 8) * 0x1p-24f;
          bits |= u32(chance < gamma) << (column - first);
        }
        corners[i] = bits;
      }`,
    workgroups: clampWorkgroups(elementCount(corners.dims) / WORKGROUP_SIZE),
  });
  return corners;
}

function spreadCorners(
  context: KernelContext,
  geometry: Geometry,
  corners: GpuTensor,
): { mask: GpuTensor; dropped: GpuTensor } {
  const mask = context.allocate('uint32', [geometry.planes, geometry.height, geometry.words]);
  const dropped = context.zeros('uint32', []);
  context.dispatch({
    name: 'DropBlock2d/spread',
    reads: { corners: [corners, 'u32'] },
    writes: { mask: [mask, 'u32'], counter: [dropped, 'atomic<u32>'] },
    sizes: geometry,
    helpers: [COUNTER],
    main: /* wgsl */ `
      let reach = p.block - 1;
      var dropped = 0u;
      for (var i = thread; i < p.planes * p.height * p.words; i += threads) {
        let first = i % p.words * 32;
        let row = i / p.words % p.height;
        let plane = i / p.words / p.height;
        var bits = 0u;
        for (var word = (max(first, reach) - reach) / 32; word <= first / 32; word++) {
          var starts = 0u;
          for (var above = max(row, reach) - reach; above < min(row + 1, p.corner_rows); above++) {
            starts |= corners[(plane * p.corner_rows + above) * p.words + word];
          }
          for (; starts != 0; starts &= starts - 1) {
            let left = word * 32 + firstTrailingBit(starts);
            let span = clamp(vec2(left, left + p.block), vec2(first), vec2(first + 32)) - first;
            bits = insertBits(bits, 0xffffffff, span.x, span.y - span.x);
          }
        }
        mask[i] = bits;
        dropped += countOneBits(bits);
      }
      add_to_counter(lane, dropped);`,
    workgroups: workgroupsFor(elementCount(mask.dims)),
  });
  return { mask, dropped };
}

/** `is_dropped(element) -> bool` */
function maskReader(channelsLast: boolean): string {
  const [column, row] = channelsLast
    ? [
        'pixel % p.width',
        '(pixel / area * p.channels + element % p.channels) * p.height + pixel % area / p.width',
      ]
    : ['element % p.width', 'element / p.width'];
  return /* wgsl */ `
    fn is_dropped(index: u32) -> bool {
      let element = min(index, p.count - 1);
      let pixel = element / p.channels;
      let area = p.height * p.width;
      let column = ${column};
      return extractBits(mask[(${row}) * p.words + column / 32], column % 32, 1) == 1;
    }`;
}

function applyMask(
  context: KernelContext,
  { geometry, channelsLast, keepProb, randomState }: Draw,
  x: GpuTensor,
  mask: GpuTensor,
  dropped: GpuTensor,
): GpuTensor {
  const count = elementCount(x.dims);
  const y = context.allocate(x.type, x.dims);
  const scale = attribute(context, 'scale_by_count', 'int')
    ? 'select(f32(p.count) / f32(max(p.count - dropped[0], 1)), 1, dropped[0] == 0)'
    : 'select(0, 1 / keep_rate(), keep_rate() > 0)';
  context.dispatch({
    name: 'DropBlock2d/apply',
    reads: {
      x: asQuads(x),
      mask: [mask, 'u32'],
      dropped: [dropped, 'u32'],
      keep_prob: [keepProb, 'f32'],
      random_state: [randomState, 'vec4u'],
    },
    writes: { y: asQuads(y) },
    sizes: { ...geometry, count, quads: quadCount(count) },
    floats: { decrement: attribute(context, 'decrement', 'float') },
    helpers: [FLOATS, ELEMENTS, KEEP_RATE, loader('x', x), storer('y', y), maskReader(channelsLast)],
    main: /* wgsl */ `
      // The CPU kernel raises here.
      let sound = keep_prob[0] >= 0 && keep_prob[0] <= 1 && !is_nan(vec4(keep_prob[0])).x;
      let scale = vec4f(select(nan(), ${scale}, sound));
      let blank = vec4f(select(nan(), 0, sound));
      for (var i = thread; i < p.quads; i += threads) {
        let elements = elements_of(i);
        store_y(i, load_x(i) * select(scale, blank, ${gather('elements', (index) => `is_dropped(${index})`)}));
      }`,
    workgroups: workgroupsFor(quadCount(count)),
  });
  return y;
}
