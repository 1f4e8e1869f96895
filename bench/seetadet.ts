// Measures SeetaDet's COCO models: their conversion, and what follows the network beside its forward pass.
// docs/detectors.md gives the figures. Arguments choose models by name.
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { InferenceSession, Tensor } from 'onnxruntime-node';
import { convert } from '../converters/convert.js';
import { readConfig } from '../converters/readers/seetadet/config.js';
import { finalDetections } from '../data/detection/results.js';
import { randomStream } from '../data/random.js';
import { range } from '../graph/shapes/dims.js';
import type { TensorData } from '../graph/tensor/tensor.js';
import { WEIGHTS_WRITERS } from './convert/files.js';
import { measure } from './convert/measure.js';
import { describeMachine } from './harness/report.js';
import { madeUpCheckpoint } from './seetadet/weights.js';

const ROUNDS = 3;
/** The nodes of these steps have them in their names. */
const AFTER_THE_NETWORK = /Detections|Proposals|RefineRois|MaskRois|ClassMasks/;

const PYRAMID = 'MIN_LEVEL: 2, MAX_LEVEL: 6';
const RCNN = 'ANCHOR_GENERATOR: {STRIDES: [4, 8, 16, 32, 64]}';
const RESNET = 'BACKBONE: {TYPE: resnet50_v1a.fpn}\nTEST: {SCALES: [800], MAX_SIZE: 1333}';

const MODELS: Record<string, [type: string, ...sections: string[]]> = {
  RetinaNet: ['retinanet', RESNET],
  FCOS: ['fcos', RESNET, 'ANCHOR_GENERATOR: {SIZES: [8, 16, 32, 64, 128], ASPECT_RATIOS: [1]}'],
  'Faster R-CNN': ['faster_rcnn', RESNET, RCNN, `FPN: {${PYRAMID}}`],
  'Mask R-CNN': ['mask_rcnn', RESNET, RCNN, `FPN: {${PYRAMID}}`],
  'Cascade R-CNN': [
    'cascade_rcnn',
    RESNET,
    RCNN,
    `FPN: {${PYRAMID}}`,
    'FAST_RCNN: {BBOX_REG_CLS_AGNOSTIC: True}',
    'CASCADE_RCNN: {MASK_ON: True}',
  ],
  'ViTDet-B': [
    'mask_rcnn',
    RCNN,
    'BACKBONE: {TYPE: vit_base_patch16_window16.fpn, NORM: SyncBN}',
    `FPN: {${PYRAMID}, FUSE_LEVEL: 2, NORM: SyncBN}`,
    'RPN: {NUM_CONV: 2}\nFAST_RCNN: {NUM_CONV: 4, NUM_FC: 1, NORM: SyncBN}\nMASK_RCNN: {NORM: SyncBN}',
    'TRAIN: {CROP_SIZE: 1024}\nTEST: {SCALES: [1024], MAX_SIZE: 1024, CROP_SIZE: 1024}',
  ],
};

function feedsFor(side: number): Record<string, Tensor> {
  const [height, width] = side ? [side, side] : [800, 1333];
  const dims = [1, height, Math.ceil(width / 32) * 32, 3];
  const random = randomStream(0, 0);
  return {
    img: new Tensor(
      'uint8',
      Uint8Array.from({ length: dims[1] * dims[2] * 3 }, () => 256 * random()),
      dims,
    ),
    im_info: new Tensor('float32', [height, width, 1, 1, height, width], [1, 6]),
  };
}

/** Milliseconds in a run, by onnxruntime's own profile: the network, the nodes after it, and the pasting of masks. */
async function profile(model: Uint8Array, feeds: Record<string, Tensor>): Promise<number[]> {
  const folder = mkdtempSync(join(tmpdir(), 'dragon-onnx-bench-'));
  const options = { intraOpNumThreads: 1, enableProfiling: true, profileFilePrefix: join(folder, 'run') };
  const session = await InferenceSession.create(model, options);
  const [height, width] = feeds.im_info.data as Float32Array;
  const totals = [0, 0, 0];
  for (let round = 0; round < ROUNDS; round++) {
    const outputs = (await session.run(feeds)) as Record<string, TensorData>;
    const start = performance.now();
    for (const found of finalDetections(outputs, [{ width, height }])[0]) found.paste?.();
    totals[2] += performance.now() - start;
  }
  session.endProfiling();
  await session.release();
  const events = JSON.parse(readFileSync(join(folder, readdirSync(folder)[0]), 'utf8')) as {
    cat: string;
    name: string;
    dur: number;
  }[];
  rmSync(folder, { recursive: true });
  for (const { cat, name, dur } of events)
    if (cat === 'Node') totals[Number(AFTER_THE_NETWORK.test(name))] += dur / 1000;
  return totals.map((total) => total / ROUNDS);
}

console.log(describeMachine());
console.log(
  '\n| Model | Weights | Conversion | Peak memory | Network | Decoding and NMS | Pasting | Share |',
);
console.log(`|${' --- |'.repeat(8)}`);
for (const [name, [type, ...sections]] of Object.entries(MODELS)) {
  if (process.argv.length > 2 && !process.argv.includes(name)) continue;
  const text = [`MODEL: {TYPE: ${type}, CLASSES: [${range(0, 81)}]}`, ...sections].join('\n');
  const weights = madeUpCheckpoint(text);
  const { seconds, megabytes } = measure(text, WEIGHTS_WRITERS.pickle(weights));
  const { model, report } = convert(text, { weights });
  const size = report.weights.bytes / 1e6;
  const times = await profile(model, feedsFor(readConfig(text).TEST.CROP_SIZE));
  const cells = [
    name,
    `${size.toFixed(0)} MB`,
    `${seconds.toFixed(1)} s`,
    `${(megabytes / size).toFixed(1)} times`,
    ...times.map((time) => `${time.toFixed(0)} ms`),
    `${((100 * (times[1] + times[2])) / times[0]).toFixed(1)}%`,
  ];
  console.log(`| ${cells.join(' | ')} |`);
}
