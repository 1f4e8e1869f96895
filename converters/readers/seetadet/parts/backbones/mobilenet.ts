import { activate, add, conv, convBlock, type Activation } from '../layers.js';
import type { Feature, Scope } from '../scope.js';
import type { Backbone } from './backbone.js';

/** Inverted residual blocks, of which the first strides. */
interface Stage {
  channels: number;
  stride: number;
  /** The inner width of each block. */
  expanded: readonly number[];
  kernel?: number;
  squeezes?: boolean;
  activation?: Activation;
}

export interface Design {
  first: number;
  last: number;
  /** Of the first and last layers, and of the stages that name none. */
  activation: Activation;
  stages: readonly Stage[];
  /** Of its norms, where that is not the usual one. */
  epsilon?: number;
}

export const V2: Design = {
  first: 32,
  last: 1280,
  activation: 'ReLU6',
  stages: [
    { channels: 16, stride: 1, expanded: [32] },
    { channels: 24, stride: 2, expanded: [96, 144] },
    { channels: 32, stride: 2, expanded: [144, 192, 192] },
    { channels: 64, stride: 2, expanded: [192, 384, 384, 384] },
    { channels: 96, stride: 1, expanded: [384, 576, 576] },
    { channels: 160, stride: 2, expanded: [576, 960, 960] },
    { channels: 320, stride: 1, expanded: [960] },
  ],
};

export const V3_LARGE: Design = {
  first: 16,
  last: 960,
  activation: 'Hardswish',
  stages: [
    { channels: 16, stride: 1, expanded: [16], activation: 'ReLU' },
    { channels: 24, stride: 2, expanded: [64, 72], activation: 'ReLU' },
    { channels: 40, stride: 2, expanded: [72, 120, 120], kernel: 5, squeezes: true, activation: 'ReLU' },
    { channels: 80, stride: 2, expanded: [240, 200, 184, 184] },
    { channels: 112, stride: 1, expanded: [480, 672], squeezes: true },
    { channels: 160, stride: 2, expanded: [672, 960, 960], kernel: 5, squeezes: true },
  ],
};

export const V3_SMALL: Design = {
  first: 16,
  last: 576,
  activation: 'Hardswish',
  stages: [
    { channels: 16, stride: 2, expanded: [16], squeezes: true, activation: 'ReLU' },
    { channels: 24, stride: 2, expanded: [72, 88], activation: 'ReLU' },
    { channels: 40, stride: 2, expanded: [96, 240, 240], kernel: 5, squeezes: true },
    { channels: 48, stride: 1, expanded: [120, 144], kernel: 5, squeezes: true },
    { channels: 96, stride: 2, expanded: [288, 576, 576], kernel: 5, squeezes: true },
  ],
};

/** A quarter of the channels, to the nearest multiple of 8 that is not a tenth less. */
function squeezedWidth(channels: number): number {
  const nearest = Math.max(8 * Math.round(channels / 32), 8);
  return nearest < (0.9 * channels) / 4 ? nearest + 8 : nearest;
}

function squeezeExcite(s: Scope, x: Feature): Feature {
  const mean = s.apply('Pool', x, { mode: 'AVG', global_pool: true });
  const hidden = activate(s, conv(s.at('conv1'), mean, squeezedWidth(x.channels), 1), 'ReLU');
  const gate = activate(s, conv(s.at('conv2'), hidden, x.channels, 1), 'Hardsigmoid');
  return s.apply('Mul', x, {}, [gate.name]);
}

/** Gives the expanded tensor of each block that strides, and the last layer's. */
export function mobilenet({ first, last, activation: usual, stages, epsilon }: Design): Backbone {
  return (s, image, { norm }) => {
    const maps: Feature[] = [];
    let x = convBlock(s.at('conv1'), image, first, 3, { stride: 2, norm, epsilon, activation: usual });
    stages.forEach(({ channels, expanded, kernel = 3, squeezes, activation = usual, ...stage }, layer) =>
      expanded.forEach((width, index) => {
        const [block, stride] = [s.at(`layer${layer + 1}`, index), index === 0 ? stage.stride : 1];
        const style = { norm, epsilon, activation };
        const wide = width > x.channels ? convBlock(block.at('conv1'), x, width, 1, style) : x;
        if (stride === 2) maps.push(wide);
        const mixed = convBlock(block.at('conv2'), wide, width, kernel, {
          ...style,
          stride,
          groups: width,
        });
        const gated = squeezes ? squeezeExcite(block.at('se'), mixed) : mixed;
        const y = convBlock(block.at('conv3'), gated, channels, 1, { norm, epsilon });
        x = stride === 1 && channels === x.channels ? add(block, y, x) : y;
      }),
    );
    return [...maps, convBlock(s.at('conv2'), x, last, 1, { norm, epsilon, activation: usual })];
  };
}
