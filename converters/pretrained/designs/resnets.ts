// timm and torchvision name a ResNet's tensors alike, and as SeetaDet does.
import { BASIC, bottleneck, resnet } from '../../readers/seetadet/parts/backbones/resnet.js';
import { countModules, type Design, type Shapes } from './design.js';

const FIRST_WIDTH = 64;

export function resnetIn(shapes: Shapes): Design | undefined {
  const [inner, perGroup] = shapes('layer1.0.conv2.weight') ?? [];
  if (!inner || !perGroup) return undefined;
  const depths = [1, 2, 3, 4].map((stage) =>
    countModules((block) => shapes(`layer${stage}.${block}.conv1.weight`)),
  );
  const isBasic = !shapes('layer1.0.conv3.weight');
  const [widening, groups] = [Math.ceil(inner / FIRST_WIDTH), Math.ceil(inner / perGroup)];
  const layers = 2 + (isBasic ? 2 : 3) * depths.reduce((a, b) => a + b);
  const family = groups > 1 ? 'ResNeXt' : widening > 1 ? 'Wide ResNet' : 'ResNet';
  return {
    name: `${family}-${layers}`,
    type: isBasic ? 'resnet18' : 'resnet50',
    backbone: resnet(isBasic ? BASIC : bottleneck(widening, groups), depths),
    modules: new Map(),
    head: { logits: 'fc' },
    lookalikes: 'resnetaa and resnetblur',
  };
}
