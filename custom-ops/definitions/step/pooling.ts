// `shape` is always that of the op's own result.
import { float32, gridOf, int64, shapeInInput, stepOp, WINDOW } from './signature.js';

export const nhwcMaxPool = stepOp({
  name: 'NhwcMaxPool',
  doc: 'MaxPool with the channels last. `winners` holds the number of the first maximal tap of each window.',
  inputs: { x: float32 },
  outputs: ['y', 'winners'],
  attributes: WINDOW,
  shapes: (context) => [gridOf(context), gridOf(context)],
});

export const nhwcMaxPoolGrad = stepOp({
  name: 'NhwcMaxPoolGrad',
  doc: 'The gradient of NhwcMaxPool.',
  inputs: { dy: float32, winners: float32, shape: int64 },
  outputs: ['dx'],
  attributes: WINDOW,
  shapes: shapeInInput(2),
});

export const nhwcAveragePool = stepOp({
  name: 'NhwcAveragePool',
  doc: 'AveragePool with the channels last.',
  inputs: { x: float32 },
  outputs: ['y'],
  attributes: { ...WINDOW, count_include_pad: 'int' },
  shapes: gridOf,
});

export const nhwcAveragePoolGrad = stepOp({
  name: 'NhwcAveragePoolGrad',
  doc: 'The gradient of NhwcAveragePool.',
  inputs: { dy: float32, shape: int64 },
  outputs: ['dx'],
  attributes: nhwcAveragePool.definition.attributes,
  shapes: shapeInInput(1),
});

const BANDS = { row_sources: int64, row_weights: float32, column_sources: int64, column_weights: float32 };

export const nhwcResize = stepOp({
  name: 'NhwcResize',
  doc: 'Along rows and along columns, result j is the sum over k of weights[k, j] * x[sources[k, j]].',
  inputs: { x: float32, ...BANDS, shape: int64 },
  outputs: ['y'],
  attributes: {},
  shapes: shapeInInput(5),
});

export const nhwcResizeGrad = stepOp({
  name: 'NhwcResizeGrad',
  doc: 'The gradient of NhwcResize.',
  inputs: { dy: float32, ...BANDS, shape: int64 },
  outputs: ['dx'],
  attributes: {},
  shapes: shapeInInput(5),
});
