import { describe, expect, it } from 'vitest';
import { pictureInputOf, statePreprocessing } from '../../../data/pictures/preprocessing.js';
import { FRESH_WEIGHTS } from '../../../graph/metadata/fresh.js';
import { CLASSES } from '../../../graph/metadata/pictures.js';
import { TASK } from '../../../graph/metadata/task.js';
import { readModel } from '../../../graph/onnx/read.js';
import { toNumbers, zeros } from '../../../graph/tensor/tensor.js';
import { createModel } from '../../../index.js';
import { resnet10, TIMM_CONFIG } from '../../support/backbones.js';
import { blockScenes } from '../../support/pictures.js';
import { withPredictor } from '../../training/tasks/support.js';

const weights = resnet10();
const backbone = { weights, config: TIMM_CONFIG };
const made = (kind, options = {}) => readModel(createModel(kind, { backbone, ...options }).model);
const valuesOf = (model, name: string) => toNumbers(model.graph.initializers.get(name));
const changed = (change: (tensors: typeof weights) => unknown) => {
  const copy = new Map(weights);
  change(copy);
  return { backbone: { weights: copy } };
};

describe('a new classifier', () => {
  it('keeps the pretrained head, and the preprocessing at any size', () => {
    const model = made('classifier');
    expect(valuesOf(model, 'head.logits.weight')).toEqual(toNumbers(weights.get('fc.weight')!));
    expect([FRESH_WEIGHTS.read(model), TASK.read(model)!.task]).toEqual([{ names: [] }, 'classification']);
    expect(pictureInputOf(model)).toMatchObject({
      size: [64, 64],
      resize: 80,
      channels: 'RGB',
      scale: 1 / 255,
      mean: [0.5, 0.4, 0.3],
      deviation: [0.2, 0.25, 0.5],
    });
    statePreprocessing(model, { size: [128, 96] });
    expect(pictureInputOf(model).resize).toBe(160);
    statePreprocessing(model, { resize: 130 });
    expect(pictureInputOf(model).resize).toBe(130);
  });

  it('draws a head for its classes by the seed', () => {
    const [first, same, other] = [1, 1, 2].map((seed) => made('classifier', { classes: ['a', 'b'], seed }));
    expect([CLASSES.read(first), FRESH_WEIGHTS.read(first)]).toEqual([
      { names: ['a', 'b'] },
      { names: ['head.logits.weight', 'head.logits.bias'] },
    ]);
    expect(valuesOf(same, 'head.logits.weight')).toEqual(valuesOf(first, 'head.logits.weight'));
    expect(valuesOf(other, 'head.logits.weight')).not.toEqual(valuesOf(first, 'head.logits.weight'));
  });

  it('takes a wrapped network with no head and no config, and says what it assumes', () => {
    const wrapped = new Map(
      [...weights]
        .filter(([name]) => !name.startsWith('fc.'))
        .map(([name, tensor]) => [`module.${name}`, tensor]),
    );
    const { report, values } = createModel('classifier', { backbone: { weights: wrapped } });
    expect(values.fresh).toBe(2 * 513);
    expect(report.pictures).toContain(
      '--size 224x224 --resize 256 --channels RGB --scale 1/255 --mean 0.485,0.456,0.406',
    );
    expect(report.warnings).toEqual([expect.stringMatching(/plain ResNet-10 with ImageNet's mean/)]);
  });
});

describe('a new detector', () => {
  it.each([
    ['retinanet', 'detection', 0.01],
    ['fcos', 'detection', Math.sqrt(0.01 * 0.5)],
    ['faster-rcnn', 'detection', 1 / 2],
    ['mask-rcnn', 'instance-masks', 1 / 2],
  ] as const)('%s is for %s, and starts at its prior', async (kind, task, prior) => {
    const settings = { 'TEST.SCORE_THRESH': 0, 'TEST.DETECTIONS_PER_IM': 5 };
    const { model } = createModel(kind, { backbone, settings, pictures: { resize: 64 } });
    const read = readModel(model);
    const fresh = new Set(FRESH_WEIGHTS.read(read)!.names);
    for (const name of read.graph.initializers.keys())
      expect(fresh.has(name), name).toBe(/^(neck|\w+_head)\./.test(name));
    await withPredictor(model, {}, async (predictor) => {
      const [[best]] = await predictor.predict([blockScenes(1, 1).samples.at(0)!.picture], { threshold: 0 });
      expect([predictor.task, Math.abs(Math.log2(best.score / prior)) < 1]).toEqual([task, true]);
    });
  });

  it('takes its classes, sides and settings', () => {
    const model = made('retinanet', {
      classes: ['a', 'b'],
      pictures: { size: [96, 128] },
      settings: { 'FPN.DIM': 16 },
    });
    expect(model.graph.initializers.get('bbox_head.cls_score.0.weight')!.dims).toEqual([18, 16, 3, 3]);
    expect(pictureInputOf(model)).toMatchObject({
      size: [96, 128],
      channels: 'BGR',
      padding: [76, 102, 127],
    });
  });
});

it.each([
  [
    'classifier',
    changed((all) => all.set('layer2.0.se.fc1.weight', zeros('float32', [8, 128, 1, 1]))),
    /Spare \(1\):\s+'layer2.0.se.fc1.weight'/,
  ],
  ['retinanet', changed((all) => all.delete('bn1.running_var')), /Missing \(1\):\s+'bn1.running_var'/],
  [
    'fcos',
    changed((all) => all.set('conv1.weight', zeros('float32', [64, 1, 7, 7]))),
    /\[64,1,7,7\], and a ResNet-10 needs \[64,3,7,7\]/,
  ],
  [
    'classifier',
    { backbone: { weights: { cls_token: zeros('float32', [1]) } } },
    /No known network has tensors named 'cls_token'/,
  ],
  [
    'classifier',
    { backbone: { weights, config: { architecture: 'resnetblur18' } } },
    /'resnetblur18' is not supported/,
  ],
  [
    'classifier',
    { backbone: { weights, config: { architecture: 'resnet18', model_args: { act_layer: 'silu' } } } },
    /another 'act_layer'/,
  ],
  [
    'classifier',
    { backbone: { weights, config: { architecture: 'resnet18', std: [0, 1, 1] } } },
    /std must be/,
  ],
  ['classifier', { backbone: 'timm/resnet18.a1_in1k' }, /openBackbone/],
  ['classifier', { settings: { 'FPN.DIM': 8 } }, /only a detector/],
  ['classifier', { pictures: { mean: [124, 116, 104] } }, /Divide it/],
  ['retinanet', { settings: { 'FPN.WIDTH': 8 } }, /no key 'FPN.WIDTH'/],
  ['retinanet', { settings: { 'MODEL.TYPE': 'ssd' } }, /cannot be set/],
  ['retinanet', { settings: { 'BACKBONE.NORM': 'GN' } }, /pretrained statistics/],
  ['classifier', { backbone: new TextEncoder().encode('MODEL: {}') }, /holds no weights/],
  ['yolo', {}, /one of classifier, retinanet/],
])('refusal %#', (kind, options, message) => {
  expect(() => made(kind, options)).toThrow(message);
});
