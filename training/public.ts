// What dragon-onnx/node and dragon-onnx/web both export.
export {
  arrayDataset,
  splitDataset,
  type Annotation,
  type ArrayDataset,
  type Box,
  type Dataset,
  type DetectionDataset,
  type MultiLabelDataset,
  type PictureDataset,
  type SegmentationDataset,
} from '../data/dataset.js';
export type { CheckedDataset, CheckOptions, DatasetReport } from '../data/check/check.js';
export { describeDataset } from '../data/check/describe.js';
export { readCoco } from '../data/formats/coco.js';
export type { DatasetOptions } from '../data/reading/open.js';
export { scoreDetections } from '../data/metrics/coco.js';
export { pictureOf, type Picture } from '../data/pictures/picture.js';
export { InputError } from '../graph/errors.js';
export type { Preprocessing } from '../graph/metadata/pictures.js';
export type { PredictorOptions } from './predictor/predictor.js';
export type { Loss } from './prepare/training-spec.js';
export type { WeightDecision } from './prepare/weights/parameters.js';
export type { OptimizerOptions } from './step/optimizers.js';
export type { Schedule } from './step/schedules.js';
export type { Prediction, PredictOptions } from './tasks/parts/prediction.js';
export type { Figures } from './tasks/parts/scoring.js';
export type { TaskName } from './tasks/table.js';
export type { Feeds } from './trainer/feeds.js';
export type { FitOptions, FitResult } from './trainer/fit/options.js';
export type { Recipe } from './trainer/recipe/recipe.js';
export type { ExportOptions } from './trainer/state/export.js';
export { NonFiniteError, type StepResult } from './trainer/trainer.js';
