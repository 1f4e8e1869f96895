import { activate, conv, maxPool, normalize } from '../layers.js';
import type { Feature, Scope } from '../scope.js';
import type { BackboneOptions } from './backbone.js';

const DEPTHS = [2, 2, 3, 3, 3];
const WIDTHS = [64, 128, 256, 512, 512];

export function vgg16(s: Scope, image: Feature, { norm }: BackboneOptions): Feature[] {
  let x = image;
  const stages = DEPTHS.map((depth, stage) => {
    if (stage > 0) x = maxPool(s, x, 2, 2, { roundUp: true });
    for (let index = 0; index < depth; index++) {
      const block = s.at(`layer${stage}`, index);
      const filtered = conv(block.at('conv'), x, WIDTHS[stage], 3, { bias: !norm });
      x = activate(block, normalize(block.at('bn'), filtered, norm), 'ReLU');
    }
    return x;
  });
  return stages.slice(1);
}

/** SSD's: `conv4_3` with its length normalised, and the fully connected layers as convolutions. */
export function vgg16Fcn(s: Scope, image: Feature, options: BackboneOptions): Feature[] {
  const [conv4, conv5] = vgg16(s, image, options).slice(-2);
  const layer = s.at('layer4');
  const pooled = maxPool(layer, conv5, 3, 1, { pad: 1 });
  const fc6 = activate(layer, conv(layer.at(3, 1), pooled, 1024, 3, { pad: 6, dilation: 6 }), 'ReLU');
  const fc7 = activate(layer, conv(layer.at(4, 0), fc6, 1024, 1), 'ReLU');
  const norm = s.at('norm');
  const unit = norm.apply('LpNorm', conv4, { p: 2, axis: 1, epsilon: 1e-5 });
  return [norm.apply('Affine', unit, { axes: [1] }, [norm.weight('weight', [conv4.channels])]), fc7];
}
