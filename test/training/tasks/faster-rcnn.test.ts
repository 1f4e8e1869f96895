// py-faster-rcnn's nets, from a picture to final boxes.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { convert } from '../../../converters/convert.js';
import { regionDetections } from '../../../data/detection/faster-rcnn.js';
import { pictureOf } from '../../../data/pictures/picture.js';
import { PICTURES } from '../../../graph/metadata/pictures.js';
import { readModel } from '../../../graph/onnx/read.js';
import { writeModel } from '../../../graph/onnx/write.js';
import { tensorOf, zeros } from '../../../graph/tensor/tensor.js';
import { Predictor } from '../../../node.js';
import { PUBLIC_MODELS } from '../../support/cases.js';
import { requiresPublicModels } from '../../support/requires.js';
import { predictOnce } from '../../support/seetadet.js';

it('moves, scales, clips and suppresses as its test script does', () => {
  const still = [0, 0, 0, 0];
  const regions = [
    { box: [20, 20, 58, 98], scores: [0.1, 0.6, 0.3], deltas: [...still, 0.5, 0, 0, Math.LN2, ...still] },
    // It overlaps the first's box for class 1 by 0.31 in whole pixels, and by 0.29 between corners.
    { box: [42, 20, 80, 98], scores: [0.74, 0.05, 0.21], deltas: [...still, ...still, ...still] },
  ];
  const choice = { threshold: 0.1, nms: 0.3, top: 100 };
  expect(regionDetections(regions, { width: 100, height: 60, scale: 2 }, choice)).toEqual([
    { label: 0, score: 0.6, box: [20, 0, 40, 59] },
    { label: 1, score: 0.3, box: [10, 10, 30, 50] },
  ]);
});

/** One region, the first anchor that is large enough, whose class score is its brightest blue. */
const NET = `input: "data" input_shape { dim: [1, 3, 224, 224] } input: "im_info" input_shape { dim: [1, 3] }
  layer { name: "map" type: "Pooling" bottom: "data" top: "map" pooling_param { pool: AVE kernel_size: 1000 stride: 1000 pad: 500 } }
  layer { name: "rpn" type: "Convolution" bottom: "map" top: "rpn" convolution_param { num_output: 2 kernel_size: 2 bias_term: false } }
  layer { name: "moves" type: "Convolution" bottom: "map" top: "moves" convolution_param { num_output: 4 kernel_size: 2 bias_term: false } }
  layer { name: "rois" type: "Python" bottom: ["rpn", "moves", "im_info"] top: "rois"
    python_param { layer: "ProposalLayer" param_str: "{'feat_stride': 16, 'scales': [20], 'ratios': [1]}" } }
  layer { name: "pool" type: "ROIPooling" bottom: ["data", "rois"] top: "pool" roi_pooling_param { pooled_w: 1 pooled_h: 1 } }
  layer { name: "score" type: "InnerProduct" bottom: "pool" top: "score" inner_product_param { num_output: 2 bias_term: false } }
  layer { name: "bbox_pred" type: "InnerProduct" bottom: "pool" top: "bbox_pred" inner_product_param { num_output: 8 bias_term: false } }
  layer { name: "cls_prob" type: "Softmax" bottom: "score" top: "cls_prob" }`;

describe('a net of one region', () => {
  const weights = {
    'rpn/param:0': zeros('float32', [2, 3, 2, 2]),
    'moves/param:0': zeros('float32', [4, 3, 2, 2]),
    'score/param:0': tensorOf('float32', [2, 3], [0, 0, 0, 1, 0, 0]),
    'bbox_pred/param:0': zeros('float32', [8, 3]),
  };
  const picture = pictureOf({
    width: 200,
    height: 150,
    data: Uint8Array.from({ length: 90_000 }, (_, i) => (i % 3 === 2 ? 104 : 0)),
  });
  // The anchor reaches to pixel 168 of a picture that is scaled by 4.
  const found = {
    label: 0,
    name: 'cat',
    score: expect.closeTo(1 / (1 + Math.exp(102.9801 - 104)), 4),
    box: [0, 0, 43, 43],
  };

  it.each([[['cat']], [['__background__', 'cat']]])(
    'is scaled, has its mean taken off, and is named from %j',
    async (classes) => {
      expect(await predictOnce(convert(NET, { weights, classes }).model, [picture])).toEqual([[found]]);
    },
  );

  it('does the same from a file of the first release', async () => {
    const model = readModel(convert(NET, { weights, classes: ['cat'] }).model);
    PICTURES.write(model, { input: 'data', layout: 'NCHW', channels: 'BGR', scale: 1, size: [224, 224] });
    expect(await predictOnce(writeModel(model), [picture])).toEqual([[found]]);
  });

  it('is scored', async () => {
    const samples = [{ picture, objects: [{ label: 0, box: [0, 0, 43, 33] as const }] }];
    const predictor = await Predictor.create(convert(NET, { weights }).model);
    const figures = await predictor
      .score({ kind: 'boxes', name: '', classes: ['cat'], samples })
      .finally(() => predictor.release());
    expect(figures).toMatchObject({ AP75: 1, mAP: expect.closeTo(0.6) });
  });
});

describe('the ZF net', () => {
  const path = join(PUBLIC_MODELS, 'py-faster-rcnn/zf-test.prototxt');
  requiresPublicModels(existsSync(path));

  it('is known for a detector', async () => {
    const predictor = await Predictor.create(convert(readFileSync(path), { initialize: true }).model);
    expect([predictor.task, predictor.notes]).toEqual(['detection', []]);
    await predictor.release();
  });
});
