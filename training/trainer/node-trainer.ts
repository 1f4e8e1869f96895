import { totalmem } from 'node:os';
import { FUSED_OPS, NO_STEP_OPS, stepOpsOf, type StepOps } from '../../custom-ops/definitions/step/index.js';
import {
  createSession,
  Tensor,
  type ProcessGroup,
  type SessionOptions,
} from '../../custom-ops/node/index.js';
import { readWholeModel } from '../../custom-ops/node/model-source.js';
import { loadNative } from '../../custom-ops/node/native/addon.js';
import { CUDA_STEP_OPS } from '../../custom-ops/node/native/cuda.js';
import { markPrivate } from '../../custom-ops/node/native/private-memory.js';
import { hasBfloat16 } from '../../custom-ops/node/runtime-info.js';
import { WEBGPU_STEP_OPS } from '../../custom-ops/webgpu/kernels/index.js';
import { quote } from '../../graph/errors.js';
import { readFileBytes, writeFileAtomically } from '../../graph/files/node-files.js';
import { readTrainableModel } from '../prepare/read-trainable.js';
import { ALONE } from '../ranks.js';
import type { Backend } from './backend.js';
import {
  bytesOption,
  checkTrainerOptions,
  modelOption,
  sessionOptionsOf,
  type BaseTrainerOptions,
} from './trainer-options.js';
import { BaseTrainer, prepareTrainer } from './trainer.js';

/** A file's bytes, or its path. */
type FileSource = string | Uint8Array | ArrayBuffer;

export interface TrainerOptions extends BaseTrainerOptions {
  device?: SessionOptions['device'];
  /** Which GPU, on device 'cuda'. */
  deviceId?: number;
  /** On device 'cuda', lets matrix multiplications round their operands to TF32. */
  allowTf32?: boolean;
  /** Trains as one rank of this group. */
  group?: ProcessGroup;
  /** A checkpoint. In a group, only rank 0's is read. */
  resume?: FileSource;
}

async function readCheckpointBytes(source: FileSource): Promise<Uint8Array> {
  return typeof source === 'string' ? readFileBytes(source) : bytesOption('options.resume', source);
}

function stepOpsOn(device: TrainerOptions['device'] = 'cpu'): StepOps {
  if (device === 'cuda') return CUDA_STEP_OPS;
  if (device === 'webgpu') return WEBGPU_STEP_OPS;
  return device === 'cpu' && 'addon' in loadNative() ? stepOpsOf(FUSED_OPS) : NO_STEP_OPS;
}

function backendFor(options: TrainerOptions): Backend {
  const { device, deviceId, allowTf32, group } = options;
  const onCpu = (device ?? 'cpu') === 'cpu';
  return {
    Tensor,
    hasDeviceMemory: device === 'cuda' || device === 'webgpu',
    takesAllLayers: device === 'webgpu',
    stepOps: stepOpsOn(device),
    hasBfloat16: onCpu && hasBfloat16(),
    memory: onCpu ? Math.min(totalmem(), process.constrainedMemory() || Infinity) : undefined,
    markPrivate,
    peers: group ?? ALONE,
    createSession: (model, own) =>
      createSession(model, { ...sessionOptionsOf(options), ...own, device, deviceId, allowTf32, group }),
  };
}

/** Trains an ONNX model in onnxruntime. */
export class Trainer extends BaseTrainer {
  static async create(model: FileSource, options: TrainerOptions = {}): Promise<Trainer> {
    checkTrainerOptions(options);
    const { resume } = options;
    const label = typeof resume === 'string' ? quote(resume) : 'the checkpoint';
    const sources = {
      readModel: async () => readTrainableModel(await readWholeModel(modelOption(model))),
      checkpoint: resume === undefined ? undefined : { label, read: () => readCheckpointBytes(resume) },
    };
    return new Trainer(await prepareTrainer(backendFor(options), sources, options));
  }

  /** A checkpoint, also written in one step to `path` if given. In a group, only rank 0 writes. */
  override save(path?: string): Promise<Uint8Array<ArrayBuffer>> {
    return this.saveThrough(async (checkpoint, rank) => {
      if (path !== undefined && rank === 0) await writeFileAtomically(path, checkpoint);
    });
  }
}
