/**
 * The gradient of a convolution in its weights, as a tiled product of dy with the unfolded image. Its sum is long and
 * its results are few, so slices of the sum go to different workgroups, and a second pass adds them in order.
 */
import { elementCount } from '../../../graph/tensor/tensor.js';
import { attribute, check, checkTypes, type KernelContext } from '../kernel.js';
import { clampWorkgroups, threadForEach, type GpuTensor } from '../launch.js';

/** Each of a workgroup's 8 x 8 threads makes 4 x 4 results, from this many places at a time. */
const [TILE, DEPTH] = [32, 16];
const ENOUGH_WORKGROUPS = 512;
const LEAST_PLACES_IN_SLICE = 256;

const OPERANDS = /* wgsl */ `
  var<workgroup> upstream: array<vec4f, ${(DEPTH * TILE) / 4}>;
  var<workgroup> patches: array<vec4f, ${(DEPTH * TILE) / 4}>;

  fn dy_at(place: u32, kernel: u32) -> f32 {
    let area = p.rows * p.columns;
    if (place >= p.places || kernel >= p.filters) { return 0; }
    return dy[place / area * p.filters * area + kernel * p.dy_channel_step + place % area * p.dy_pixel_step];
  }

  // In the padding before the image, a position wraps round and so is too large as well.
  fn x_at(place: u32, weight: u32) -> f32 {
    let taps = p.kernel_rows * p.kernel_columns;
    let row = place / p.columns % p.rows * p.row_stride + weight % taps / p.kernel_columns * p.row_dilation - p.top;
    let column = place % p.columns * p.column_stride + weight % p.kernel_columns * p.column_dilation - p.left;
    if (place >= p.places || weight >= p.weights || row >= p.height || column >= p.width) { return 0; }
    let image = place / (p.rows * p.columns) * (p.weights / taps) * p.height * p.width;
    return x[image + weight / taps * p.x_channel_step + (row * p.width + column) * p.x_pixel_step];
  }`;

const PRODUCT = /* wgsl */ `
  for (var task = workgroup; task < p.slices * p.down * p.across; task += workgroups) {
    let slice = task / (p.down * p.across);
    let first = vec2(task / p.across % p.down, task % p.across) * ${TILE};
    var sums = mat4x4f();
    for (var start = slice * p.slice_size; start < min((slice + 1) * p.slice_size, p.places); start += ${DEPTH}) {
      for (var i = lane; i < ${(DEPTH * TILE) / 4}; i += WORKGROUP_SIZE) {
        let place = start + i % ${DEPTH};
        let at = first + i / ${DEPTH} * 4;
        upstream[i] = vec4(dy_at(place, at.x), dy_at(place, at.x + 1), dy_at(place, at.x + 2), dy_at(place, at.x + 3));
        patches[i] = vec4(x_at(place, at.y), x_at(place, at.y + 1), x_at(place, at.y + 2), x_at(place, at.y + 3));
      }
      workgroupBarrier();
      for (var k = 0u; k < ${DEPTH}; k++) {
        let a = upstream[lane / 8 * ${DEPTH} + k];
        let b = patches[lane % 8 * ${DEPTH} + k];
        sums += mat4x4f(a.x * b, a.y * b, a.z * b, a.w * b);
      }
      workgroupBarrier();
    }
    for (var i = 0u; i < 16; i++) {
      let at = first + vec2(lane / 8, lane % 8) * 4 + vec2(i / 4, i % 4);
      if (at.x < p.filters && at.y < p.weights) { parts[(slice * p.filters + at.x) * p.weights + at.y] = sums[i / 4][i % 4]; }
    }
  }`;

/** The shape with its channels first, and the distances between channels and between pixels. */
function layoutOf({ dims }: GpuTensor, channelsLast: number): { dims: readonly number[]; steps: number[] } {
  const [batch, a, b, c] = dims;
  return channelsLast ? { dims: [batch, c, a, b], steps: [1, c] } : { dims, steps: [b * c, 1] };
}

/** The window is that of the forward Conv, with its pads cut to where it ends. `channels_last` is for dy and for x. */
export function convWeightGrad(context: KernelContext, [dy, x]: GpuTensor[]): GpuTensor[] {
  checkTypes({ dy, x }, 'float32');
  const [grid, image] = [dy, x].map((tensor, i) =>
    layoutOf(tensor, attribute(context, 'channels_last', 'ints')[i]),
  );
  const [[batch, filters, rows, columns], [, channels, height, width]] = [grid.dims, image.dims];
  const [strides, dilations, pads] = ['strides', 'dilations', 'pads'].map((name) =>
    attribute(context, name, 'ints'),
  );
  const kernel = [0, 1].map((axis) => {
    const slack =
      image.dims[axis + 2] + pads[axis] + pads[axis + 2] - (grid.dims[axis + 2] - 1) * strides[axis] - 1;
    return Math.floor(slack / dilations[axis]) + 1;
  });
  check(
    batch === x.dims[0] && Math.min(...kernel) > 0,
    `dy of shape [${dy.dims}] does not suit x of shape [${x.dims}].`,
  );

  const dw = context.allocate('float32', [filters, channels, ...kernel]);
  const [weights, places] = [channels * elementCount(kernel), batch * rows * columns];
  const [down, across] = [filters, weights].map((size) => Math.ceil(size / TILE));
  const slices = Math.max(
    Math.ceil(Math.min(ENOUGH_WORKGROUPS / (down * across), places / LEAST_PLACES_IN_SLICE)),
    1,
  );
  const parts = context.allocate('float32', [slices, filters, weights]);
  context.dispatch({
    name: 'ConvWeightGrad/product',
    reads: { dy: [dy, 'f32'], x: [x, 'f32'] },
    writes: { parts: [parts, 'f32'] },
    sizes: {
      ...{ filters, weights, places, rows, columns, height, width, down, across, slices },
      ...{ kernel_rows: kernel[0], row_stride: strides[0], row_dilation: dilations[0], top: pads[0] },
      ...{
        kernel_columns: kernel[1],
        column_stride: strides[1],
        column_dilation: dilations[1],
        left: pads[1],
      },
      ...{ dy_channel_step: grid.steps[0], dy_pixel_step: grid.steps[1] },
      ...{ x_channel_step: image.steps[0], x_pixel_step: image.steps[1] },
      slice_size: Math.ceil(places / slices / DEPTH) * DEPTH,
    },
    helpers: [OPERANDS],
    main: PRODUCT,
    workgroups: clampWorkgroups(slices * down * across),
  });
  context.dispatch({
    name: 'ConvWeightGrad/sum',
    reads: { parts: [parts, 'f32'] },
    writes: { dw: [dw, 'f32'] },
    ...threadForEach(
      filters * weights,
      { slices },
      'var sum = 0f; for (var k = 0u; k < p.slices; k++) { sum += parts[k * p.count + i]; } dw[i] = sum;',
    ),
  });
  return [dw];
}
