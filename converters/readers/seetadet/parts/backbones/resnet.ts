import { activate, add, conv, maxPool, normalize, type Norm } from '../layers.js';
import type { Feature, Scope } from '../scope.js';
import type { Backbone } from './backbone.js';

/** The convolutions of a block's branch. */
type Branch = (
  width: number,
  stride: number,
) => [channels: number, kernel: number, stride: number, groups?: number][];

export const BASIC: Branch = (width, stride) => [
  [width, 3, stride],
  [width, 3, 1],
];

/** A wide ResNet widens the inner layers, and a ResNeXt also groups them. */
export function bottleneck(widening: number = 1, groups: number = 1): Branch {
  return (width, stride) => [
    [widening * width, 1, 1],
    [widening * width, 3, stride, groups],
    [4 * width, 1, 1],
  ];
}

/** As first published: the 1x1 convolution strides. */
export const BOTTLENECK_V1A: Branch = (width, stride) => [
  [width, 1, stride],
  [width, 3, 1],
  [4 * width, 1, 1],
];

function residual(s: Scope, x: Feature, layers: ReturnType<Branch>, stride: number, norm: Norm): Feature {
  const branch = layers.reduce((y, [channels, kernel, stride, groups], i) => {
    const input = i > 0 ? activate(s, y, 'ReLU') : y;
    const filtered = conv(s.at(`conv${i + 1}`), input, channels, kernel, { stride, groups, bias: false });
    return normalize(s.at(`bn${i + 1}`), filtered, norm);
  }, x);
  const project = (at: Scope): Feature =>
    normalize(at.at(1), conv(at.at(0), x, branch.channels, 1, { stride, bias: false }), norm);
  const shortcut = stride === 1 && branch.channels === x.channels ? x : project(s.at('downsample'));
  return activate(s, add(s, branch, shortcut), 'ReLU');
}

/** Its weights have torchvision's and timm's names. */
export function resnet(branch: Branch, depths: readonly number[]): Backbone {
  return (s, image, { norm, freezeAt }) => {
    const first = s.frozen(freezeAt > 0);
    const filtered = conv(first.at('conv1'), image, 64, 7, { stride: 2, bias: false });
    const stem = activate(s, normalize(first.at('bn1'), filtered, norm), 'ReLU');
    let x = maxPool(s, stem, 3, 2, { pad: 1 });
    const stages = depths.map((depth, stage) => {
      const layer = s.at(`layer${stage + 1}`).frozen(freezeAt > stage + 1);
      for (let block = 0; block < depth; block++) {
        const stride = stage > 0 && block === 0 ? 2 : 1;
        x = residual(layer.at(block), x, branch(64 << stage, stride), stride, norm);
      }
      return x;
    });
    return [stem, ...stages];
  };
}
