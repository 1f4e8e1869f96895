// The browser's half of bench/webgpu.ts.
import { NO_STEP_OPS } from '../../custom-ops/definitions/step/index.js';
import * as ort from 'onnxruntime-web/webgpu';
import { CUSTOM_SHAPES } from '../../custom-ops/definitions/index.js';
import { registerDragonOps } from '../../custom-ops/web/index.js';
import { SPLIT } from '../../custom-ops/web/partition/lowerings.js';
import type { Dataset } from '../../data/dataset.js';
import { readModel } from '../../graph/onnx/read.js';
import { writeModel } from '../../graph/onnx/write.js';
import { rewrite } from '../../graph/rewrite/rewrite.js';
import type { TensorData } from '../../graph/tensor/tensor.js';
import { metered, type GpuActivity } from '../../test/support/web/page/gpu-meter.js';
import { readTrainableModel } from '../../training/prepare/read-trainable.js';
import { ALONE } from '../../training/ranks.js';
import { toTensor, type Backend } from '../../training/trainer/backend.js';
import { BaseTrainer, prepareTrainer } from '../../training/trainer/trainer.js';

export interface Task {
  /** Our kernels, or stock onnxruntime running the function bodies. */
  provider: 'dragon' | 'webgpu';
  /** A Trainer's step, or one run of a model that has its gradients already. */
  kind: 'train' | 'run';
  model: Uint8Array;
  /** What a Trainer readies the model for. */
  data?: Dataset;
  tensors: Record<string, TensorData>;
}

export interface Figures extends GpuActivity {
  milliseconds: number;
  adapter: string;
  /** The loss of a training step, or the first elements of a gradient. */
  sample: number[];
}

interface Stepper {
  /** Gives a function that fetches the sample, so that fetching it is not counted. */
  step(): Promise<() => Promise<number[]>>;
  release(): Promise<void>;
}

const WARM_UP_STEPS = 2;
const SAMPLE_LENGTH = 1000;

class TrainerOn extends BaseTrainer {
  static async create(backend: Backend, { model, data }: Task): Promise<BaseTrainer> {
    return new TrainerOn(
      await prepareTrainer(
        backend,
        { readModel: async () => readTrainableModel(model) },
        { data, optimizer: { type: 'sgd', clipGlobalNorm: 0 } },
      ),
    );
  }
}

async function training(backend: Backend, task: Task): Promise<Stepper> {
  const trainer = await TrainerOn.create(backend, task);
  return {
    step: () => trainer.step(task.tensors).then(({ loss }) => async () => [loss]),
    release: () => trainer.release(),
  };
}

/** Outputs stay on the GPU, as they would inside a network. */
async function running(backend: Backend, { model, tensors }: Task): Promise<Stepper> {
  const session = await backend.createSession(model, { preferredOutputLocation: 'gpu-buffer' });
  const feeds = Object.fromEntries(
    session.inputNames.map((name) => [name, toTensor(backend, tensors[name])]),
  );
  let outputs: ort.InferenceSession.ReturnType = {};
  const dispose = (): void => Object.values(outputs).forEach((tensor) => tensor.dispose());
  return {
    async step() {
      dispose();
      outputs = await session.run(feeds);
      return async () => [...((await outputs.x_grad.getData()) as Float32Array).subarray(0, SAMPLE_LENGTH)];
    },
    release: () => (dispose(), session.release()),
  };
}

/** Stock onnxruntime fails on the wide Split of a step's update, which our backend makes in stages. */
function withNarrowSplits(bytes: Uint8Array): Uint8Array {
  const model = readModel(bytes);
  rewrite(model.graph, [SPLIT], { shapes: CUSTOM_SHAPES });
  return writeModel(model);
}

export async function measure(task: Task): Promise<Figures> {
  registerDragonOps(ort);
  const backend: Backend = {
    Tensor: ort.Tensor,
    hasDeviceMemory: true,
    stepOps: NO_STEP_OPS,
    peers: ALONE,
    createSession: (model, options) =>
      ort.InferenceSession.create(task.provider === 'dragon' ? model : withNarrowSplits(model), {
        ...options,
        executionProviders: [task.provider],
        logSeverityLevel: 3,
      }),
  };
  const stepper = await (task.kind === 'train' ? training : running)(backend, task);
  const { queue, adapterInfo } = await ort.env.webgpu.device;
  for (let i = 0; i < WARM_UP_STEPS; i++) await stepper.step();
  await queue.onSubmittedWorkDone();

  const started = performance.now();
  const { result, activity } = await metered(() => stepper.step());
  await queue.onSubmittedWorkDone();
  const milliseconds = performance.now() - started;

  const sample = await result();
  await stepper.release();
  return { ...activity, milliseconds, sample, adapter: `${adapterInfo.vendor} ${adapterInfo.architecture}` };
}

Object.assign(globalThis, { measure });
