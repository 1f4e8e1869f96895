/** ONNX's RoiAlign in its mode `avg`. onnxruntime has it only on the CPU, and would read the whole map back. */
import { attribute as optional } from '../../../../graph/attributes.js';
import { elementCount } from '../../../../graph/tensor/tensor.js';
import { check, checkCounts, numbersOf, type Kernel, type KernelContext } from '../../kernel.js';
import { joined, type GpuTensor, type Parts } from '../../launch.js';
import { dispatchForEach, generate } from '../../shaders/generate.js';
import { FLOATS } from '../../shaders/wgsl.js';
import { bindLabels } from '../losses/labels.js';
import { boxesByTile, overNearBoxes, type Maps } from './boxes-by-tile.js';

/** Bounds the work for an absurd box, which could otherwise hang the device. */
const MOST_SAMPLES = 1024;

/** Vectors hold a column, and then a row. */
const SAMPLING = /* wgsl */ `
  struct Region { corner: vec2f, bin: vec2f, samples: vec2u }

  fn region_of(box: u32) -> Region {
    let corners = boxes[box] * p.scale - select(0, 0.5, p.half_pixel != 0);
    let size = select(max(corners.zw - corners.xy, vec2(1f)), corners.zw - corners.xy, p.half_pixel != 0);
    let bins = vec2f(vec2(p.columns, p.rows));
    // ceil(size / bins), mended where WGSL's division lands just beside a whole number.
    let near = round(size / bins);
    let adaptive = clamp(near + vec2f(near * bins < size), vec2f(), vec2(${MOST_SAMPLES}f));
    return Region(corners.xy, size / bins, select(vec2u(adaptive), vec2(p.sampling_ratio), p.sampling_ratio > 0));
  }

  fn point_of(region: Region, bin: vec2u, sample: vec2u) -> vec2f {
    return region.corner + region.bin * vec2f(bin) + (vec2f(sample) + 0.5) * region.bin / vec2f(region.samples);
  }

  fn map_size() -> vec2u { return vec2(p.width, p.height); }
  fn misses(point: vec2f) -> bool { return any(point < vec2(-1f)) || any(point > vec2f(map_size())); }
  fn on_map(point: vec2f) -> vec2f { return clamp(point, vec2f(), vec2f(map_size() - 1)); }`;

const BILINEAR = /* wgsl */ `
  fn bilinear(plane: u32, point: vec2f) -> f32 {
    if (misses(point)) { return 0; }
    let inside = on_map(point);
    let low = vec2u(inside);
    let high = min(low + 1, map_size() - 1);
    let rows = (plane * p.height + vec2(low.y, high.y)) * p.width;
    let left = vec2(x[rows.x + low.x], x[rows.y + low.x]);
    let right = vec2(x[rows.x + high.x], x[rows.y + high.x]);
    let edges = mix(left, right, fract(inside.x));
    return mix(edges.x, edges.y, fract(inside.y));
  }`;

const TOUCHES = /* wgsl */ `
  fn touches(box: u32, image: u32, low: vec2u, high: vec2u) -> bool {
    let region = region_of(box);
    let far = region.corner + region.bin * vec2f(vec2(p.columns, p.rows));
    let reaches = all(min(region.corner, far) <= vec2f(high) + 1) && all(max(region.corner, far) >= vec2f(low) - 2);
    return u32(label_at(box)) == image && reaches;
  }`;

/** The samples of a box lie evenly along each axis, so those within a pixel of this one are a run of them. */
const COLLECT = /* wgsl */ `
  let region = region_of(box);
  let count = vec2(p.columns, p.rows) * region.samples;
  let spacing = region.bin / vec2f(region.samples);
  let is_even = spacing > vec2(1e-3f);
  let first = select(vec2u(), vec2u(clamp((here - 1 - region.corner) / spacing - 1, vec2f(), vec2f(count))), is_even);
  let last = select(count, vec2u(clamp((here + 1 - region.corner) / spacing + 1, vec2f(), vec2f(count))), is_even);
  let planes = (box * p.channels + channels) * p.rows * p.columns;
  for (var down = first.y; down < last.y; down++) {
    for (var across = first.x; across < last.x; across++) {
      let bin = vec2(across, down) / region.samples;
      let point = point_of(region, bin, vec2(across, down) - bin * region.samples);
      let shares = 1 - abs(on_map(point) - here);
      if (misses(point) || any(shares <= vec2f())) { continue; }
      let at = planes + bin.y * p.columns + bin.x;
      let share = shares.x * shares.y / f32(region.samples.x * region.samples.y);
      sums += share * vec4(dy[at.x], dy[at.y], dy[at.z], dy[at.w]);
    }
  }`;

interface Regions {
  maps: Maps;
  /** Of the pooled tensor. */
  dims: number[];
  parts: Required<Parts>;
}

function regionsOf(
  { node }: KernelContext,
  map: readonly number[],
  [boxes, images]: GpuTensor[],
  [rows, columns]: readonly number[],
  isHalfPixel: boolean,
): Regions {
  check(map.length === 4, `x must have rank 4, not shape [${map}].`);
  const [batch, channels, height, width] = map;
  const count = elementCount(images.dims);
  checkCounts({ rois: boxes }, 4 * count);
  const labels = bindLabels(images, count);
  const maps = { batch, height, width, boxes: count };
  const sampling_ratio = Math.max(optional(node, 'sampling_ratio', 'int', 0), 0);
  const parts = joined({
    reads: { boxes: [boxes, 'vec4f'], labels: labels.binding },
    sizes: { ...maps, channels, rows, columns, sampling_ratio, half_pixel: Number(isHalfPixel) },
    floats: { scale: optional(node, 'spatial_scale', 'float', 1) },
    helpers: [FLOATS, SAMPLING, ...labels.helpers],
  });
  return { maps, dims: [count, channels, rows, columns], parts };
}

export const roiAlign: Kernel = (context, [x, ...places]) => {
  const { node } = context;
  const bins = ['output_height', 'output_width'].map((name) => optional(node, name, 'int', 1));
  const isHalfPixel =
    optional(node, 'coordinate_transformation_mode', 'string', 'half_pixel') === 'half_pixel';
  const { dims, parts } = regionsOf(context, x.dims, places, bins, isHalfPixel);
  const body = /* wgsl */ `
    let plane = i / (p.rows * p.columns);
    let image = u32(label_at(plane / p.channels));
    let region = region_of(plane / p.channels);
    let bin = vec2(i % p.columns, i / p.columns % p.rows);
    let samples = region.samples;
    var sum = 0f;
    for (var j = 0u; j < samples.x * samples.y; j++) {
      sum += bilinear(image * p.channels + plane % p.channels, point_of(region, bin, vec2(j % samples.x, j / samples.x)));
    }
    let value = select(nan(), sum / f32(max(samples.x * samples.y, 1)), image < p.batch);`;
  const code = { ...joined(parts, { reads: { x: [x, 'f32'] } }, BILINEAR), body };
  return [generate(context, context.allocate('float32', dims), 1, code)];
};

/** A thread takes four channels of a pixel, which share their weights. */
export const roiAlignGrad: Kernel = (context, [dy, boxes, images, shape]) => {
  const map = numbersOf(shape);
  const isHalfPixel = optional(context.node, 'half_pixel', 'int') !== 0;
  const { maps, parts } = regionsOf(context, map, [boxes, images], dy.dims.slice(2), isHalfPixel);
  const dx = context.allocate('float32', map);
  const quads = Math.ceil(map[1] / 4);
  const body = /* wgsl */ `
    let area = p.height * p.width;
    let column = i % p.width;
    let row = i / p.width % p.height;
    let image = i / area / p.quads;
    let channel = i / area % p.quads * 4;
    let channels = min(channel + vec4u(0, 1, 2, 3), vec4(p.channels - 1));
    let here = vec2f(vec2(column, row));
    var sums = vec4f();
    ${overNearBoxes(COLLECT)}
    for (var lane = 0u; lane < min(p.channels - channel, 4); lane++) {
      dx[(image * p.channels + channel + lane) * area + i % area] = sums[lane];
    }`;
  const near = boxesByTile(context, maps, joined(parts, TOUCHES));
  const all = joined(parts, near, {
    reads: { dy: [dy, 'f32'] },
    writes: { dx: [dx, 'f32'] },
    sizes: { quads },
  });
  dispatchForEach(context, maps.batch * quads * maps.height * maps.width, { ...all, body });
  return [dx];
};
