// New models against the networks of timm and torchvision that their weights come from.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { prune } from '../../graph/edit.js';
import { readNpz } from '../../graph/files/npz.js';
import { readModel } from '../../graph/onnx/read.js';
import { writeModel } from '../../graph/onnx/write.js';
import { createModel } from '../../index.js';
import { testPhaseModel } from '../../training/prepare/test-phase.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { expectClose } from '../support/compare.js';
import { judge, requiresPython } from '../support/python.js';
import { runOnStock } from '../support/run.js';

const SUPPORTED = {
  'timm.resnet18': 'ResNet-18',
  'timm.resnet26': 'ResNet-26',
  'timm.mobilenetv2_050': 'MobileNetV2',
  'timm.mobilenetv2_110d': 'MobileNetV2',
  'timm.mobilenetv3_large_100': 'MobileNetV3-Large',
  'timm.mobilenetv3_small_075': 'MobileNetV3-Small',
  'torchvision.resnext50_32x4d': 'ResNeXt-50',
  'torchvision.mobilenet_v2': 'MobileNetV2',
  'torchvision.mobilenet_v3_large': 'MobileNetV3-Large',
  'torchvision.mobilenet_v3_small': 'MobileNetV3-Small',
  ...(process.env.DRAGON_ONNX_FULL_ZOO && {
    'timm.mobilenetv2_035': 'MobileNetV2',
    'timm.mobilenetv2_100': 'MobileNetV2',
    'timm.mobilenetv2_120d': 'MobileNetV2',
    'timm.mobilenetv2_140': 'MobileNetV2',
    'timm.mobilenetv3_large_075': 'MobileNetV3-Large',
    'timm.mobilenetv3_small_050': 'MobileNetV3-Small',
    'timm.mobilenetv3_small_100': 'MobileNetV3-Small',
    'timm.wide_resnet50_2': 'Wide ResNet-50',
    'torchvision.resnet34': 'ResNet-34',
    'torchvision.resnet152': 'ResNet-152',
  }),
};

/** These share most names with a supported network. */
const RELATIVES = [
  'timm.resnet10t',
  'timm.seresnet18',
  'timm.efficientnet_lite0',
  'timm.mnasnet_050',
  'timm.lcnet_050',
  'timm.mobilenetv3_rw',
  'timm.tf_mobilenetv3_small_minimal_100',
  'torchvision.efficientnet_b0',
];

describe('a backbone', () => {
  const [folder, canJudge] = [temporaryFolder(), requiresPython('timm', 'torchvision', 'safetensors')];
  const read = (name: string) => readFileSync(join(folder, name));
  beforeAll(async () => {
    if (canJudge) await judge('backbones.py', folder, ...Object.keys(SUPPORTED), ...RELATIVES);
  });

  it.each(Object.entries(SUPPORTED))('%s gives its own logits and features', async (name, title) => {
    const [backbone, values] = [
      read(`${name}.safetensors`),
      Object.fromEntries(readNpz(read(`${name}.npz`))),
    ];
    const classifier = createModel('classifier', { backbone });
    expect(classifier.backbone).toBe(title);
    const predicting = writeModel(testPhaseModel(readModel(classifier.model), ['logits']));
    expectClose((await runOnStock(predicting, values)).logits, values.logits, 'logits');

    const detector = readModel(createModel('retinanet', { backbone }).model);
    const [features] = detector.graph.nodes.find(
      ({ inputs }) => inputs[1] === 'neck.lateral_conv.2.0.weight',
    )!.inputs;
    detector.graph.outputs = [{ name: features, type: 'float32' }];
    prune(detector.graph, { inputs: true });
    expectClose(
      (await runOnStock(writeModel(detector), { img: values.bgr }))[features],
      values.features,
      'features',
    );
  });

  it.each(RELATIVES)('%s is refused', (name) => {
    expect(() => createModel('retinanet', { backbone: read(`${name}.safetensors`) })).toThrow(
      /must be a ResNet/,
    );
  });
});
