// Whole training steps: forward, backward and update.
import { NO_STEP_OPS } from '../../custom-ops/definitions/step/index.js';
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Tensor } from '../../custom-ops/node/index.js';
import { tensorOf } from '../../graph/tensor/tensor.js';
import { readTrainableModel } from '../../training/prepare/read-trainable.js';
import { ALONE } from '../../training/ranks.js';
import type { OptimizerOptions } from '../../training/step/optimizers.js';
import type { Backend } from '../../training/trainer/backend.js';
import { Trainer, type TrainerOptions } from '../../training/trainer/node-trainer.js';
import { BaseTrainer, prepareTrainer } from '../../training/trainer/trainer.js';
import { inTable, THREADS, type Runtime, type Work, type Workload } from '../harness/workload.js';
import { convertNetwork, SMALL_CNN } from './networks.js';
import {
  CLASSIFYING,
  CLASSIFYING_TEXT,
  DETECTING,
  READING,
  SEGMENTING,
  type Objective,
} from './objectives.js';

const SGD = { learningRate: 0.01, momentum: 0.9 };

/** The Trainer as it runs where our library is missing. */
class StockTrainer extends BaseTrainer {
  static async create(
    runtime: Runtime,
    model: Uint8Array,
    optimizer: OptimizerOptions,
  ): Promise<BaseTrainer> {
    const backend: Backend = {
      Tensor,
      hasDeviceMemory: false,
      stepOps: NO_STEP_OPS,
      peers: ALONE,
      createSession: runtime.createSession,
    };
    const sources = { readModel: async () => readTrainableModel(model) };
    return new StockTrainer(await prepareTrainer(backend, sources, { optimizer }));
  }
}

type Precision = NonNullable<TrainerOptions['precision']>;

interface Subject {
  /** Its name in architectures.py. */
  architecture: string;
  description: string;
  /** Of the network's input. */
  dims: number[];
  /** By default, a class for each picture. */
  objective?: Objective;
}

function exportFromPyTorch({ architecture, dims }: Subject, python: string): Uint8Array {
  const folder = mkdtempSync(join(tmpdir(), 'dragon-onnx-export-'));
  const [script, file] = [fileURLToPath(new URL('training.py', import.meta.url)), join(folder, 'model.onnx')];
  try {
    execFileSync(python, ['-B', script, architecture, JSON.stringify(dims.with(0, 2)), file]);
    return readFileSync(file);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

function stepOf(subject: Subject, precision: Precision = 'float32'): Work {
  const { architecture, description, dims, objective = CLASSIFYING } = subject;
  const exported = architecture !== 'small-cnn';
  const options = { precision, intraOpNumThreads: THREADS, ...(exported && objective.options) };
  let model: Uint8Array | undefined;
  return {
    description,
    exported,
    growth: exported ? 4 : 10,
    tolerance: precision === 'float32' ? 1e-4 : 5e-2,
    peer: { file: 'training.py', function: 'training_step', settings: { architecture, precision, sgd: SGD } },
    prepare(scale, python) {
      const tensors = objective.batch(dims.with(0, dims[0] * scale));
      if (exported) return { model: (model ??= exportFromPyTorch(subject, python!)), tensors };
      const converted = convertNetwork(SMALL_CNN, 'train');
      return {
        model: converted.model,
        tensors: { ...Object.fromEntries(converted.graph.weights), ...tensors },
      };
    },
    async start(runtime, job) {
      const optimizer = { type: 'sgd', ...SGD } as const;
      const trainer = await (runtime.name === 'ours'
        ? Trainer.create(job.model, { ...options, optimizer })
        : StockTrainer.create(runtime, job.model, optimizer));
      return async () => ({ loss: tensorOf('float32', [], [(await trainer.step(job.tensors)).loss]) });
    },
    // From the very step that is timed. At so high a rate, rounding the new weights hides nothing.
    async gradients(job) {
      const learningRate = 2 ** 20;
      const trainer = await Trainer.create(job.model, {
        ...options,
        optimizer: { type: 'sgd', ...SGD, learningRate },
      });
      const before = await trainer.parameters();
      await trainer.step(job.tensors);
      const after = await trainer.parameters();
      await trainer.release();
      const changes = Object.entries(before).map(([name, { dims, data }]) => {
        const moved = (data as Float32Array).map(
          (weight, i) => (weight - Number(after[name].data[i])) / learningRate,
        );
        return [name, { type: 'float32', dims, data: moved }];
      });
      return Object.fromEntries(changes);
    },
  };
}

function pictures(
  architecture: string,
  title: string,
  batch: number,
  side: number,
  channels: number = 3,
): Subject {
  return { architecture, description: `${title}, ${batch} x ${side}²`, dims: [batch, channels, side, side] };
}

const smallCnn = (batch: number): Subject => pictures('small-cnn', 'small CNN', batch, 28, 1);
const resNet18 = pictures('resnet-18', 'ResNet-18', 8, 224);
const resNet50 = pictures('resnet-50', 'ResNet-50', 4, 224);
const mobileNet = pictures('mobilenet-v2', 'MobileNetV2', 8, 224);

const STEPS = {
  'cnn-step': stepOf(smallCnn(64)),
  'resnet-18-step': stepOf(resNet18),
  'resnet-50-step': stepOf(resNet50),
  'mobilenet-step': stepOf(mobileNet),
  'efficientnet-step': stepOf(pictures('efficientnet-b0', 'EfficientNet-B0', 8, 160)),
  'u-net-step': stepOf({ ...pictures('u-net', 'U-Net', 4, 128), objective: SEGMENTING }),
  'vit-step': stepOf(pictures('vit', 'ViT', 8, 224)),
  'video-step': stepOf({
    architecture: 'video-cnn',
    description: '3-D CNN, 2 x 16 x 56²',
    dims: [2, 3, 16, 56, 56],
  }),
  'crnn-step': stepOf({
    architecture: 'crnn',
    description: 'CRNN, 32 x 32 x 128',
    dims: [32, 1, 32, 128],
    objective: READING,
  }),
  'bert-step': stepOf({
    architecture: 'bert',
    description: 'BERT-mini, 8 x 128 tokens',
    dims: [8, 128],
    objective: CLASSIFYING_TEXT,
  }),
  'retinanet-step': stepOf({ ...pictures('retinanet', 'RetinaNet', 2, 320), objective: DETECTING }),
  'resnet-50-step/bf16': stepOf({ ...resNet50, description: 'ResNet-50 in bfloat16' }, 'bfloat16'),
};

const VARIANTS = {
  'cnn-step/small': stepOf(smallCnn(4)),
  'cnn-step/avx2': { ...stepOf(smallCnn(64)), instructionSet: 'avx2' },
  'resnet-18-step/avx2': { ...stepOf(resNet18), instructionSet: 'avx2' },
  'mobilenet-step/avx2': { ...stepOf(mobileNet), instructionSet: 'avx2' },
} as const;

export const TRAINING_WORKLOADS: readonly Workload[] = [
  ...inTable('steps', STEPS),
  ...inTable('variants', VARIANTS),
];
