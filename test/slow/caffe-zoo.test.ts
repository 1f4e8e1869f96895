// Other people's Caffe nets, as they were published.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { convert, type Conversion, type ConvertOptions } from '../../converters/convert.js';
import { createSession } from '../../custom-ops/node/index.js';
import { messageOf } from '../../graph/errors.js';
import { readNpz, writeNpz } from '../../graph/files/npz.js';
import { PICTURES } from '../../graph/metadata/pictures.js';
import { readModel } from '../../graph/onnx/read.js';
import { tensorOf, toNumbers, zeros } from '../../graph/tensor/tensor.js';
import { field } from '../converters/readers/support.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { PUBLIC_MODELS, type Tensors } from '../support/cases.js';
import { expectClose, expectSameRows } from '../support/compare.js';
import { judge, requiresPython } from '../support/python.js';
import { Random } from '../support/random.js';
import { requiresPublicModels } from '../support/requires.js';
import { runOnce, runOnStock } from '../support/run.js';

const ZOO = join(PUBLIC_MODELS, 'caffe-zoo');
const netOf = (name: string) => join(ZOO, name, 'net.prototxt');
const nets = existsSync(ZOO) ? readdirSync(ZOO).filter((name) => existsSync(netOf(name))) : [];

/** Also runs the largest nets, takes the declared fillers and image sizes, and has ONNX's checker see every file. */
const IN_FULL = !!process.env.DRAGON_ONNX_FULL_ZOO;

/** The layers that belong to one fork. */
const REFUSED: Record<string, string[]> = {
  'crnn-train': ['CtcLoss', 'LabelsequenceAccuracy'],
  darknet19: ['YoloDetectionOutput'],
  'deeplab-v2': ['SegAccuracy'],
  'mobilenet-ssd-train': ['MultiBoxLoss'],
  'mobilenet-yolov2': ['YoloDetectionOutput'],
  'mobilenetv3-yolo-train': ['Yolov3', 'Yolov3'],
  'rfcn-resnet50-train': ['SoftmaxWithLossOHEM', 'SmoothL1LossOHEM', 'BoxAnnotatorOHEM', 'SmoothL1LossOHEM'],
  'sphereface-train': ['MarginInnerProduct'],
  'ssd300-train': ['MultiBoxLoss'],
  yolov3: ['Yolov3DetectionOutput'],
  'yolov3-tiny': ['Yolov3DetectionOutput'],
};

const cifar = { data: [2, 3, 32, 32] };

/** The shapes that only a net's database or Python code knows. */
const DESCRIBED: Record<string, Record<string, number[]>> = {
  'autoencoder-train': { data: [2, 1, 28, 28] },
  'cifar10-bn-train': cifar,
  'cifar10-full-train': cifar,
  'crnn-train': { data: [523, 3, 32, 128] },
  'dragon-cifar10-full-train': cifar,
  'dragon-cifar10-quick-train': cifar,
  'hdf5-train': { data: [2, 4] },
  'lenet-train': { data: [2, 1, 28, 28] },
  'rfcn-resnet50-train': {
    data: [1, 3, 64, 64],
    rois: [2, 5],
    rpn_labels: [1, 1, 36, 4],
    ...Object.fromEntries(
      ['targets', 'inside_weights', 'outside_weights'].map((top) => [`rpn_bbox_${top}`, [1, 36, 4, 4]]),
    ),
  },
  'siamese-train': { pair_data: [2, 2, 28, 28] },
  'sphereface-train': { data: [2, 3, 112, 96] },
};

/** The batch of 523 that CRNN fixes makes it as slow as a large net. */
const isQuick = (name: string, { report }: Conversion) =>
  report.weights.values < 30e6 && name !== 'crnn-train';

/** These take a small image, unless their windows or crops need the declared one. */
const NEEDS_ITS_SIZE = /waifu2x|ssd|resnext26|dpn68|xception|inception|priv/;

/** DeepLab's three scales meet only on a side of 32 n + 1. */
const smallSide = (name: string) => (name === 'deeplab-v2' ? 65 : 96);

/** Noise for the first input, and zeros for labels and regions. */
function feedsFor(name: string, { model, report: { inputs } }: Conversion): Tensors {
  const random = new Random(1);
  const declared = IN_FULL || NEEDS_ITS_SIZE.test(name) ? PICTURES.read(readModel(model))?.size : undefined;
  const [height, width] = declared ?? [smallSide(name), smallSide(name)];
  const batch = Number(inputs[0].dims![0]) || 1;
  const labelsPixels = /fcn|hed|vdsr/.test(name);
  const entries = inputs.map(({ name: input, type, dims }, index) => {
    const sides = index === 0 || labelsPixels ? [height, width] : [1, 1];
    const open = [batch, 1, ...sides].toSpliced(1, dims!.length === 3 ? 1 : 0);
    const shape = dims!.map((size, axis) => (typeof size === 'number' ? size : open[axis]));
    if (input === 'im_info') return [input, tensorOf(type, shape, [height, width, 1])];
    return [input, index === 0 ? random.tensor(shape, type, () => random.uniform()) : zeros(type, shape)];
  });
  return Object.fromEntries(entries);
}

describe('with its fillers', () => {
  requiresPublicModels(nets.length > 0);
  const folder = temporaryFolder();

  it('the zoo has the nets that are named here', () => {
    expect(nets).toEqual(expect.arrayContaining(Object.keys({ ...REFUSED, ...DESCRIBED })));
  });

  it.each(nets)(`%s converts, and runs${IN_FULL ? '' : ' if it is small'}`, async (name) => {
    const inputs = Object.entries(DESCRIBED[name] ?? {}).map(([input, dims]) => [input, { dims }] as const);
    const options: ConvertOptions = {
      initialize: true,
      phase: name.endsWith('-train') ? 'train' : 'test',
      inputs: new Map(inputs),
    };
    const text = readFileSync(netOf(name), 'utf8');
    // Drawing normal values would slow the quick test.
    const net = IN_FULL ? text : text.replace(/"(gaussian|msra)"/g, '"xavier"');
    if (name in REFUSED) {
      const message = messageOf(
        await Promise.resolve()
          .then(() => convert(net, options))
          .catch((error) => error),
      );
      expect(Array.from(message.matchAll(/^ {2}(\w+) /gm), ([, type]) => type)).toEqual(REFUSED[name]);
      options.outputs = Array.from(message.matchAll(/--outputs (\S+?)[.,]?(?=\s|$)/g), ([, top]) => top);
    }
    const conversion = convert(net, options);
    if (IN_FULL) {
      writeFileSync(join(folder, 'net.onnx'), conversion.model);
      expect(JSON.parse(await judge('check_models.py', folder))).toEqual({ 'net.onnx': '' });
    }
    if (!IN_FULL && !isQuick(name, conversion)) return;
    const session = createSession(conversion.model, { intraOpNumThreads: 1 });
    const outputs = await runOnce(session, feedsFor(name, conversion));
    for (const [top, tensor] of Object.entries(outputs))
      expect(toNumbers(tensor).some(Number.isNaN), top).toBe(false);
  });
});

describe("beside OpenCV's Caffe reader", () => {
  if (requiresPublicModels(nets.length > 0)) requiresPython('cv2');
  const folder = temporaryFolder();

  /** Our tops and OpenCV's, in the order of the layers. */
  async function bothRun(name: string, weights: string, dims: number[]) {
    const random = new Random(2);
    const { model, report } = convert(readFileSync(netOf(name)), { weights: readFileSync(weights) });
    const feeds = { [report.inputs[0].name]: random.tensor(dims, 'float32', () => random.uniform(-1, 1)) };
    const [inputs, outputs] = ['inputs.npz', 'outputs.npz'].map((file) => join(folder, file));
    writeFileSync(inputs, writeNpz(new Map(Object.entries(feeds))));
    await judge('opencv_caffe.py', netOf(name), weights, inputs, outputs);
    const runs = [
      await runOnStock(model, feeds),
      await runOnce(createSession(model, { intraOpNumThreads: 1 }), feeds),
    ];
    const theirs = [...readNpz(readFileSync(outputs)).values()];
    expect(theirs).toHaveLength(report.outputs.length);
    return runs.flatMap((ours) =>
      report.outputs.map(({ name: top }, i) => [ours[top], theirs[i], top] as const),
    );
  }

  it.each([
    ['mobilenet-yolov3-lane', [1, 3, 128, 128]],
    ['ultraface-rfb', [1, 3, 240, 320]],
    ['ultraface-slim', [1, 3, 240, 320]],
    ['vdsr', [1, 1, 48, 64]],
    ['waifu2x-upresnet10', [1, 3, 60, 60]],
  ])('%s matches with its weights', async (name, dims) => {
    for (const [ours, theirs, top] of await bothRun(name, join(ZOO, name, 'net.caffemodel'), dims))
      expectClose(ours, theirs, top);
  });

  it('MobileNet-SSD matches with seeded weights', async () => {
    const name = 'mobilenet-ssd-voc';
    const { initializers } = readModel(
      convert(readFileSync(netOf(name)), { initialize: { seed: 1 } }).model,
    ).graph;
    const random = new Random(3);
    const layers = new Map<string, Uint8Array[]>();
    for (const [tensor, { dims, data }] of [...initializers].sort(([a], [b]) => a.localeCompare(b))) {
      const layer = tensor.slice(0, tensor.lastIndexOf('/'));
      const values =
        dims.length === 1
          ? Float32Array.from(data as Float32Array, () => random.normal(0, 0.1))
          : (data as Float32Array);
      const blob = field(7, field(7, ...dims.map((size) => field(1, size))), field(5, values));
      layers.set(layer, [...(layers.get(layer) ?? []), blob]);
    }
    const weights = join(folder, 'seeded.caffemodel');
    writeFileSync(
      weights,
      Buffer.concat(Array.from(layers, ([layer, blobs]) => field(100, field(1, layer), ...blobs))),
    );
    for (const [ours, theirs, top] of await bothRun(name, weights, [1, 3, 300, 300])) {
      expect(ours.dims).toEqual([1, 1, 100, 7]);
      // Labels reach 20, so the usual bound would be loose for scores and corners.
      expectSameRows(ours, theirs, top, 1e-5);
    }
  });
});
