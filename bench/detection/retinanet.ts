// A RetinaNet as SeetaDet builds and exports it: ResNet-50 with its batch norms folded, a pyramid, and shared heads.
import type { DragonGraph } from '../../converters/dragon-graph/dragon-graph.js';
import { range } from '../../graph/shapes/dims.js';
import { elementCount } from '../../graph/tensor/tensor.js';
import { floats } from '../workloads/data.js';

export const STRIDES = [8, 16, 32, 64, 128];
export const ANCHORS = {
  strides: STRIDES,
  ratios: [0.5, 1, 2],
  scales: [0, 1, 2].map((step) => 4 * 2 ** (step / 3)),
};

const PYRAMID_WIDTH = 256;
const ANCHORS_PER_CELL = 9;

type Features = readonly [name: string, channels: number];

/** Adds the network, from the input `img` to the tensors `scores` and `deltas`. */
export function addRetinaNet(net: DragonGraph, classes: number): void {
  const made = new Set<string>();
  const weight = (name: string, dims: number[], deviation: number, mean = 0): string => {
    if (!made.has(name))
      net.weight(
        name,
        floats(made.add(name).size, dims, (random) => random.normal(mean, deviation)),
      );
    return name;
  };
  const conv = (
    [x, channels]: Features,
    name: string,
    numOutput: number,
    kernelShape: number,
    strides = 1,
    bias = 0,
  ): Features => {
    const dims = [numOutput, channels, kernelShape, kernelShape];
    const operands = [
      x,
      weight(`${name}.weight`, dims, elementCount(dims.slice(1)) ** -0.5),
      weight(`${name}.bias`, [numOutput], 0, bias),
    ] as const;
    return [net.conv2d(operands, { numOutput, kernelShape, strides, pads: kernelShape >> 1 }), numOutput];
  };
  const relu = ([x, channels]: Features): Features => [net.relu(x), channels];
  const sum = ([a, channels]: Features, [b]: Features): Features => [net.add(a, b), channels];

  const image = net.input('img', { type: 'uint8', dims: ['N', 'H', 'W', 3] });
  const [pixels] = net.operator('ChannelNorm', [image], {
    mean: [104, 116, 124],
    std: [57, 57, 58],
    axis: 1,
    perm: [0, 3, 1, 2],
  });
  const stem = relu(conv([pixels, 3], 'stem', 64, 7, 2));
  let x: Features = [net.pool2d(stem[0], { kernelShape: 3, strides: 2, pads: 1, ceilMode: false }), 64];
  const stages = [3, 4, 6, 3].map((blocks, stage) => {
    for (const block of range(0, blocks)) {
      const [name, width, stride] = [`stage${stage}.${block}`, 64 << stage, block === 0 && stage > 0 ? 2 : 1];
      const narrow = relu(conv(relu(conv(x, `${name}.a`, width, 1)), `${name}.b`, width, 3, stride));
      x = relu(
        sum(
          conv(narrow, `${name}.c`, 4 * width, 1),
          block === 0 ? conv(x, `${name}.skip`, 4 * width, 1, stride) : x,
        ),
      );
    }
    return x;
  });

  const merged = stages.slice(1).map((stage, i) => conv(stage, `lateral${i}`, PYRAMID_WIDTH, 1));
  for (const i of [1, 0])
    merged[i] = sum(merged[i], [net.nnResize(merged[i + 1][0], { shapeLike: merged[i][0] }), PYRAMID_WIDTH]);
  const levels = merged.map((level, i) => conv(level, `output${i}`, PYRAMID_WIDTH, 3));
  levels.push(conv(x, 'p6', PYRAMID_WIDTH, 3, 2));
  levels.push(conv(relu(levels[3]), 'p7', PYRAMID_WIDTH, 3, 2));

  const head = (name: string, width: number, bias: number): string[] =>
    levels.map((level) => {
      const tower = range(0, 4).reduce(
        (features, i) => relu(conv(features, `${name}${i}`, PYRAMID_WIDTH, 3)),
        level,
      );
      return net.reshape(conv(tower, name, width * ANCHORS_PER_CELL, 3, 1, bias)[0], {
        dims: [0, width, -1],
      });
    });
  net.sigmoid(net.transpose(net.concat(head('class', classes, -3), { axis: 2 }), { perm: [0, 2, 1] }), {
    name: 'scores',
  });
  net.concat(head('box', 4, 0), { axis: 2, name: 'deltas' });
}

export function addDecoder(net: DragonGraph): void {
  net.output(net.operator('DenseDecoder', ['scores', 'deltas', 'im_info', 'grid_info'], ANCHORS)[0]);
}
