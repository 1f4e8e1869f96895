// Pure and synchronous: all of this runs in Node and in browsers.
export { convert, createModel, type ConvertOptions } from './convert.js';
export type { Conversion } from './converters/convert.js';
export type { PretrainedBackbone } from './converters/pretrained/backbone.js';
export type { CreatedModel, CreateOptions, ModelKind } from './converters/pretrained/create.js';
export { DragonGraph } from './converters/dragon-graph/dragon-graph.js';
export { readMeanPicture } from './converters/readers/caffe/mean.js';
export { readSolver, type Solver } from './converters/readers/caffe/solver.js';
export { formatReport, type ConversionReport } from './converters/report.js';
export { InputError } from './graph/errors.js';
export type { Dim, TensorType } from './graph/model.js';
export type { ExternalFile } from './graph/onnx/external-data.js';
export type { DataType } from './graph/tensor/data-type.js';
export type { TensorData } from './graph/tensor/tensor.js';
export { differentiate, type DifferentiateOptions } from './training/autodiff/differentiate.js';
export { convertSyncBatchNorm, type SyncBatchNormOptions } from './training/prepare/sync-batch-norm.js';
