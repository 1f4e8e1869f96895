import { createSession, Tensor, type SessionOptions } from '../../custom-ops/node/index.js';
import { readWholeModel } from '../../custom-ops/node/model-source.js';
import type { Model } from '../../graph/model.js';
import { readTrainableModel } from '../prepare/read-trainable.js';
import { modelOption } from '../trainer/trainer-options.js';
import { BasePredictor, type PredictorOptions } from './predictor.js';

/** For a model that has been read already. */
export function predictorFor(model: Model, options: PredictorOptions & SessionOptions): Predictor {
  const { pictures, classes, task, ...others } = options;
  return new Predictor(
    readTrainableModel(model),
    { pictures, classes, task },
    { Tensor, createSession: (bytes, own) => createSession(bytes, { ...others, ...own }) },
  );
}

/** Gives the classes, boxes or masks of pictures, and scores datasets. */
export class Predictor extends BasePredictor {
  /** `model` is an ONNX file, or its path. The other options are those of `createSession`. */
  static async create(
    model: string | Uint8Array | ArrayBuffer,
    options: PredictorOptions & SessionOptions = {},
  ): Promise<Predictor> {
    return predictorFor(await readWholeModel(modelOption(model)), options);
  }
}
