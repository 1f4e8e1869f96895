import { InputError } from '../../../graph/errors.js';
import type { Model } from '../../../graph/model.js';
import { readModelOfAnySize, writeModelOfAnySize } from '../../../graph/onnx/external-data.js';
import { ModelProto } from '../../../graph/onnx/proto.js';
import { concerns, CUDA_RULES, lowerForGpu } from '../../lowering/index.js';
import { isOrtFormat, withNeighbourFiles, type ModelSource } from '../model-source.js';

async function lowered(source: ModelSource): Promise<Model | undefined> {
  if (isOrtFormat(source.bytes) || !concerns(CUDA_RULES, ModelProto.decode(source.bytes).graph!.node!))
    return undefined;
  try {
    return lowerForGpu(readModelOfAnySize(source.bytes, await withNeighbourFiles(source)), CUDA_RULES);
  } catch (error) {
    // onnxruntime runs more than we can read, such as strings. If the model is at fault, it will say so.
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

/** The model as the CUDA provider should see it. */
export async function lowerForCuda(source: ModelSource): Promise<ModelSource> {
  const model = await lowered(source);
  if (!model) return source;
  const { model: bytes, externalData = [] } = writeModelOfAnySize(model);
  return { label: source.label, bytes, externalData };
}
