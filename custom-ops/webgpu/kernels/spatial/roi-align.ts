/** ONNX's RoiAlign in its mode `avg`. onnxruntime has it only on the CPU, and would read the whole map back. */
import { elementCount } from '../../../../graph/tensor/tensor.js';
import { attribute, check, checkCounts, type KernelContext } from '../../kernel.js';
import { clampWorkgroups, WORKGROUP_SIZE, type GpuTensor } from '../../launch.js';
import { FLOATS } from '../../shaders/wgsl.js';
import { bindLabels } from '../losses/labels.js';

/** Bounds the work for an absurd box, which could otherwise hang the device. */
const MOST_SAMPLES = 1024;

const SAMPLING = /* wgsl */ `
  // ceil(size / bins), mended where WGSL's division lands just beside a whole number.
  fn samples_for(size: vec2f, bins: vec2f) -> vec2u {
    let near = round(size / bins);
    let adaptive = clamp(near + vec2f(near * bins < size), vec2f(), vec2(${MOST_SAMPLES}f));
    return select(vec2u(adaptive), vec2(p.sampling_ratio), p.sampling_ratio > 0);
  }

  fn bilinear(plane: u32, point: vec2f) -> f32 {
    let size = vec2(p.width, p.height);
    if (any(point < vec2(-1f)) || any(point > vec2f(size))) { return 0; }
    let inside = clamp(point, vec2f(), vec2f(size - 1));
    let low = vec2u(inside);
    let high = min(low + 1, size - 1);
    let rows = (plane * p.height + vec2(low.y, high.y)) * p.width;
    let left = vec2(x[rows.x + low.x], x[rows.y + low.x]);
    let right = vec2(x[rows.x + high.x], x[rows.y + high.x]);
    let edges = mix(left, right, fract(inside.x));
    return mix(edges.x, edges.y, fract(inside.y));
  }`;

export function roiAlign(context: KernelContext, [x, boxes, images]: GpuTensor[]): GpuTensor[] {
  check(x.dims.length === 4, `x must have rank 4, not shape [${x.dims}].`);
  const [batch, channels, height, width] = x.dims;
  const count = elementCount(images.dims);
  checkCounts({ rois: boxes }, 4 * count);
  const labels = bindLabels(images, count);
  const [rows, columns] = ['output_height', 'output_width'].map((name) => attribute(context, name, 'int'));
  const y = context.allocate('float32', [count, channels, rows, columns]);
  const isHalfPixel = attribute(context, 'coordinate_transformation_mode', 'string') === 'half_pixel';
  const sampling_ratio = Math.max(attribute(context, 'sampling_ratio', 'int'), 0);
  context.dispatch({
    name: 'RoiAlign',
    reads: { x: [x, 'f32'], boxes: [boxes, 'vec4f'], labels: labels.binding },
    writes: { y: [y, 'f32'] },
    sizes: { count: elementCount(y.dims), batch, channels, height, width, rows, columns, sampling_ratio },
    floats: { scale: attribute(context, 'spatial_scale', 'float') },
    helpers: [FLOATS, SAMPLING, ...labels.helpers],
    main: /* wgsl */ `
      for (var i = thread; i < p.count; i += threads) {
        let plane = i / (p.rows * p.columns);
        let image = u32(label_at(plane / p.channels));
        let box = boxes[plane / p.channels] * p.scale - ${isHalfPixel ? 0.5 : 0};
        let size = ${isHalfPixel ? 'box.zw - box.xy' : 'max(box.zw - box.xy, vec2(1f))'};
        let bins = vec2f(vec2(p.columns, p.rows));
        let bin = size / bins;
        let corner = box.xy + bin * vec2f(vec2(i % p.columns, i / p.columns % p.rows));
        let samples = samples_for(size, bins);
        var sum = 0f;
        for (var j = 0u; j < samples.x * samples.y; j++) {
          let point = corner + (vec2f(vec2(j % samples.x, j / samples.x)) + 0.5) * bin / vec2f(samples);
          sum += bilinear(image * p.channels + plane % p.channels, point);
        }
        y[i] = select(nan(), sum / f32(max(samples.x * samples.y, 1)), image < p.batch);
      }`,
    workgroups: clampWorkgroups(elementCount(y.dims) / WORKGROUP_SIZE),
  });
  return [y];
}
