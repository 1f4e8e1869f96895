import { createSession, Tensor, type SessionOptions } from '../../custom-ops/node/index.js';
import { readWholeModel } from '../../custom-ops/node/model-source.js';
import { readTrainableModel } from '../prepare/read-trainable.js';
import { modelOption } from '../trainer/trainer-options.js';
import { BasePredictor, type PredictorOptions } from './predictor.js';

/** Gives the classes of pictures, or the objects in them, and scores datasets. */
export class Predictor extends BasePredictor {
  /** `model` is an ONNX file, or its path. The other options are those of `createSession`. */
  static async create(
    model: string | Uint8Array | ArrayBuffer,
    options: PredictorOptions & SessionOptions = {},
  ): Promise<Predictor> {
    const { pictures, classes, ...others } = options;
    const read = readTrainableModel(await readWholeModel(modelOption(model)));
    return new Predictor(
      read,
      { pictures, classes },
      { Tensor, createSession: (bytes, own) => createSession(bytes, { ...others, ...own }) },
    );
  }
}
