import type { Backbone } from './backbone.js';
import { mobilenet, V2, V3_LARGE, V3_SMALL } from './mobilenet.js';
import { BASIC, bottleneck, BOTTLENECK_V1A, resnet } from './resnet.js';
import { vgg16, vgg16Fcn } from './vgg.js';
import { vit } from './vit.js';

export const BACKBONES: Readonly<Record<string, Backbone>> = {
  resnet18: resnet(BASIC, [2, 2, 2, 2]),
  resnet34: resnet(BASIC, [3, 4, 6, 3]),
  resnet50: resnet(bottleneck(), [3, 4, 6, 3]),
  resnet101: resnet(bottleneck(), [3, 4, 23, 3]),
  resnet50_v1a: resnet(BOTTLENECK_V1A, [3, 4, 6, 3]),
  resnet101_v1a: resnet(BOTTLENECK_V1A, [3, 4, 23, 3]),
  mobilenet_v2: mobilenet(V2),
  mobilenet_v3_large: mobilenet(V3_LARGE),
  mobilenet_v3_small: mobilenet(V3_SMALL),
  vgg16,
  vgg16_fcn: vgg16Fcn,
  vit_small_patch16_window16: vit(12, 384),
  vit_base_patch16_window16: vit(12, 768),
  vit_large_patch16_window16: vit(24, 1024),
};
