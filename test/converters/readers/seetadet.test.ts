import { describe, expect, it } from 'vitest';
import { convert } from '../../../converters/convert.js';
import { readConfig } from '../../../converters/readers/seetadet/config.js';
import { InputError } from '../../../graph/errors.js';
import { DETECTIONS } from '../../../graph/metadata/detections.js';
import { CLASSES, PICTURES } from '../../../graph/metadata/pictures.js';
import { readTrainingInfo } from '../../../graph/metadata/training-info.js';
import { readModel } from '../../../graph/onnx/read.js';
import { zeros } from '../../../graph/tensor/tensor.js';
import { seetaDetCase } from '../../support/seetadet.js';

const small = seetaDetCase('retinanet-bifpn-mobilenet-v3-small-half');
const weights = small.weights();

function refusal(work: () => unknown): string {
  try {
    work();
  } catch (error) {
    expect(error).toBeInstanceOf(InputError);
    return (error as Error).message;
  }
  return 'accepted';
}

describe('a converted config', () => {
  it('carries its classes, its pictures and its thresholds, and has float32 weights', () => {
    const text = small.configWith({
      'TEST.NMS_THRESH': 0.4,
      'MODEL.CLASSES': ['__background__', 7, 'y'],
    });
    const { model: bytes, report } = small.convert({}, text);
    const model = readModel(bytes);
    expect(CLASSES.read(model)).toEqual({ names: ['7', 'y'] });
    expect(PICTURES.read(model)).toMatchObject({
      channels: 'BGR',
      resize: 175,
      longestSide: 304,
      multiple: 128,
      padding: [103, 116, 123],
    });
    expect(DETECTIONS.read(model)).toEqual({
      scoreThreshold: 0.05,
      nmsThreshold: 0.4,
      limit: 100,
      classes: 2,
    });
    expect(new Set(Array.from(model.graph.initializers.values(), ({ type }) => type))).toEqual(
      new Set(['float32']),
    );
    expect(report).toMatchObject({ format: 'SeetaDet', customOps: [], warnings: [] });
  });

  it("is the same from Dragon's own file as from the recipe, and from a checkpoint inside a dict", () => {
    const nested = Object.fromEntries(
      Object.entries(weights).map(([name, tensor]) => [`model > ${name}`, tensor]),
    );
    for (const given of [weights, nested])
      expect(Buffer.compare(small.convert({ weights: given }).model, small.convert().model)).toBe(0);
  });

  it('trains neither frozen stages nor frozen norms, and decays no bias', () => {
    const { parameters } = readTrainingInfo(readModel(seetaDetCase('retinanet-resnet18').convert().model))!;
    const decay = new Map(parameters.map(({ name, weightDecay }) => [name, weightDecay]));
    const names = [
      'backbone.layer1.1.conv2.weight',
      'backbone.layer2.0.bn1.weight',
      'backbone.layer2.0.conv1.weight',
      'neck.output_conv.0.0.bias',
    ];
    expect(names.map((name) => decay.get(name))).toEqual([undefined, undefined, 1, 0]);
  });

  it('pads as far as its pyramid needs, and warns of scales that it leaves out', () => {
    const { model, report } = small.convert(
      {},
      small.configWith({ 'BACKBONE.COARSEST_STRIDE': 32, 'TEST.SCALES': [200, 300] }),
    );
    expect(PICTURES.read(readModel(model))).toMatchObject({ multiple: 128, resize: 200 });
    expect(report.warnings).toEqual([expect.stringMatching(/TEST.SCALES.* first only, 200/)]);
  });

  it("reads PyYAML's words for true and false", () => {
    const read = (word: string) =>
      readConfig(`${small.config}\nCASCADE_RCNN: {MASK_ON: ${word}}`).CASCADE_RCNN.MASK_ON;
    expect(['True', 'yes', 'ON', 'False', 'no'].map(read)).toEqual([true, true, true, false, false]);
  });
});

describe('refuses', () => {
  it('a checkpoint that does not fit, naming each tensor', () => {
    const rest = Object.fromEntries(Object.entries(weights).slice(1));
    const given = {
      ...rest,
      'fc.weight': zeros('float32', [2]),
      'backbone.conv1.1.bias': zeros('float32', [3]),
      'backbone.conv1.1.weight': zeros('int32', [16]),
    };
    expect(
      refusal(() => small.convert({ weights: given }))
        .split('\n')
        .map((line) => line.trim()),
    ).toEqual([
      'The checkpoint does not fit this config.',
      ...['Missing (1):', "'backbone.conv1.0.weight'"],
      ...['Spare (1):', "'fc.weight'"],
      ...['Of another shape (1):', "'backbone.conv1.1.bias' is [3], and the config needs [16]"],
      ...['Not floating-point (1):', "'backbone.conv1.1.weight' is int32"],
      'Give the config that it was trained with.',
    ]);
    expect(refusal(() => convert(small.config))).toMatch(/needs its checkpoint/);
  });

  it('every unknown key and wrong type at once', () => {
    const text = small.configWith({
      'FPN.DIMS': 3,
      'TEST.SCALES': '(640,)',
      'SOLVER.BASE_LR': null,
      'HEAD.X': 1,
    });
    expect(
      refusal(() => convert(text, { weights }))
        .split('\n')
        .slice(1),
    ).toEqual([
      expect.stringMatching(/no key 'HEAD'. The config takes MODEL, /),
      expect.stringMatching(/no key 'FPN.DIMS'. FPN takes .*DIM,/),
      expect.stringMatching(/TEST.SCALES must be a list .*not '\(640,\)'/),
      expect.stringMatching(/SOLVER.BASE_LR must be a finite number, not null/),
    ]);
  });

  it('a tag that would run Python', () => {
    const text = `${small.config}\nSOLVER:\n  SNAPSHOT_PREFIX: !!python/object/apply:os.getcwd []`;
    expect(refusal(() => convert(text, { weights }))).toMatch(/SOLVER.SNAPSHOT_PREFIX must be text/);
  });

  it('names for another number of classes', () => {
    expect(refusal(() => small.convert({ classes: ['__background__', 'a', 'b'] }))).toMatch(
      /has 2 classes.* 3 names/,
    );
  });

  it.each<[string, Record<string, unknown>, RegExp]>([
    ['retinanet-resnet18', { 'MODEL.TYPE': 'yolo' }, /MODEL.TYPE must be one of retinanet, .*not 'yolo'/],
    ['retinanet-resnet18', { 'MODEL.TYPE': undefined }, /MODEL.TYPE must be one of/],
    ['retinanet-resnet18', { 'MODEL.CLASSES': ['cat'] }, /at least one class/],
    [
      'retinanet-resnet18',
      { 'BACKBONE.TYPE': 'constructor.fpn' },
      /backbone in BACKBONE.TYPE must be one of resnet18/,
    ],
    ['retinanet-resnet18', { 'BACKBONE.TYPE': 'resnet18.pan' }, /neck in BACKBONE.TYPE must be one of fpn/],
    ['retinanet-resnet18', { 'BACKBONE.TYPE': 'resnet18' }, /differ in their channels. Add a neck/],
    ['retinanet-resnet18', { 'BACKBONE.NORM': 'IN' }, /BACKBONE.NORM must be one of '', BN/],
    ['retinanet-resnet18', { 'FPN.MIN_LEVEL': 6 }, /must begin at a level that 'resnet18' has/],
    ['retinanet-resnet18', { 'FPN.MAX_LEVEL': 6 }, /STRIDES has 5 entries, .* give 4 levels/],
    ['retinanet-resnet18', { 'RETINANET.NUM_CONV': 1e9 }, /NUM_CONV must be an integer from 0 to 100/],
    ['retinanet-resnet18', { 'MODEL.TYPE': 'fcos' }, /FCOS has one anchor/],
    ['faster-rcnn-resnet50', { 'MODEL.TYPE': 'cascade_rcnn' }, /needs FAST_RCNN.BBOX_REG_CLS_AGNOSTIC/],
    ['faster-rcnn-resnet50', { 'FAST_RCNN.MAX_LEVEL': 9 }, /the neck's 5 levels, not 8/],
    ['vitdet-small', { 'TEST.CROP_SIZE': 0 }, /multiple of 256 .* not 512 and 0/],
    ['ssd300-vgg16', { 'TEST.SCALES': [512] }, /last stride .* 300, but TEST.SCALES has 512/],
    ['ssd300-vgg16', { 'ANCHOR_GENERATOR.SIZES': [30] }, /a least and a greatest size/],
  ])('%s with %j', (name, settings, message) => {
    expect(refusal(() => convert(seetaDetCase(name).configWith(settings), { weights }))).toMatch(message);
  });
});
