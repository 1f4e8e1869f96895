import { Tensor } from 'onnxruntime-common';
import { createSession, type WebSessionOptions } from '../../custom-ops/web/index.js';
import { loadModel } from '../../custom-ops/web/model-source.js';
import { readTrainableModel } from '../prepare/read-trainable.js';
import { modelOption } from '../trainer/trainer-options.js';
import { BasePredictor, type PredictorOptions } from './predictor.js';

/** Gives the classes, boxes or masks of pictures, and scores datasets. */
export class Predictor extends BasePredictor {
  /** `model` is an ONNX file, or its URL. The other options are those of `createSession`. */
  static async create(
    model: string | Uint8Array | ArrayBuffer,
    options: PredictorOptions & WebSessionOptions = {},
  ): Promise<Predictor> {
    const { pictures, classes, task, externalData, ...others } = options;
    const read = readTrainableModel(await loadModel(modelOption(model), externalData));
    return new Predictor(
      read,
      { pictures, classes, task },
      { Tensor, createSession: (bytes, own) => createSession(bytes, { ...others, ...own }) },
    );
  }
}
