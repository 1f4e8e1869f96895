/** What scripts sent to the page can use. */
import type { InferenceSession } from 'onnxruntime-common';
import { tensorFromBytes } from '../../../../graph/tensor/deferred.js';
import { bytesOf, type TensorData } from '../../../../graph/tensor/tensor.js';
import {
  createSession,
  checkDataset,
  openDataset,
  openPicture,
  pictureOf,
  Predictor,
  registerDragonOps,
  Tensor,
  Trainer,
  type TrainerOptions,
  type WebSessionOptions,
} from '../../../../web.js';
import { makeBatch } from './batches.js';
import { runDry } from './dry-gpu.js';
import { liveBuffers, metered, startMetering } from './gpu-meter.js';
import { pageGroups } from './groups.js';
import { takeJobs } from './jobs.js';

type Tensors = Record<string, TensorData>;

function mapValues<A, B>(record: Record<string, A>, change: (value: A) => B): Record<string, B> {
  return Object.fromEntries(Object.entries(record).map(([name, value]) => [name, change(value)]));
}

function toFeeds(tensors: Tensors): Record<string, Tensor> {
  return mapValues(tensors, ({ type, data, dims }) => new Tensor(type, data as never, dims));
}

/** Plain data, which can leave the page. */
function toPlain(tensors: Record<string, unknown>): Tensors {
  return mapValues(tensors as Tensors, (tensor) =>
    tensorFromBytes(tensor.type, tensor.dims, bytesOf(tensor)),
  );
}

async function runOnce(model: Uint8Array, tensors: Tensors, options: WebSessionOptions) {
  const session = await createSession(model, options);
  try {
    const taken = Object.entries(tensors).filter(([name]) => session.inputNames.includes(name));
    const { result, activity } = await metered(() => session.run(toFeeds(Object.fromEntries(taken))));
    return { outputs: toPlain(result), ...activity };
  } finally {
    await session.release();
  }
}

/** Takes a step on each batch. Gives the weights before and after, and what the GPU did for the last step. */
async function trainOn(model: string | Uint8Array, batches: Tensors[], options: TrainerOptions) {
  const trainer = await Trainer.create(model, { device: 'webgpu', ...options });
  try {
    const before = toPlain(await trainer.parameters());
    const steps = [];
    for (const batch of batches) steps.push(await metered(() => trainer.step(batch)));
    const after = toPlain(await trainer.parameters());
    const losses = steps.map(({ result }) => result.loss);
    return { weights: trainer.weights, before, after, losses, activity: steps.at(-1)!.activity };
  } finally {
    await trainer.release();
  }
}

/** The message with which `work` rejects. */
function failureOf(work: Promise<unknown>): Promise<string> {
  return work.then(
    () => 'no error',
    (error) => String(error),
  );
}

const { requestDevice } = GPUAdapter.prototype;

/** Whether, from now on, a new device has only the limits that WebGPU promises. */
function useDefaultLimits(only = true): void {
  GPUAdapter.prototype.requestDevice = function (descriptor) {
    return requestDevice.call(this, only ? { ...descriptor, requiredLimits: {} } : descriptor);
  };
}

if (location.search === '?dry') runDry();
startMetering();

const lab = {
  ...{ createSession, registerDragonOps, Tensor, Trainer, Predictor, checkDataset, openDataset, openPicture },
  pictureOf,
  ...{
    liveBuffers,
    metered,
    toFeeds,
    toPlain,
    runOnce,
    trainOn,
    failureOf,
    pageGroups,
    makeBatch,
    useDefaultLimits,
  },
  held: [] as InferenceSession[],
  /** The builds of onnxruntime-web that a user might import. */
  builds: { webgpu: () => import('onnxruntime-web/webgpu'), default: () => import('onnxruntime-web') },
};

export type Lab = typeof lab;

Object.assign(globalThis, { lab });
if (location.search === '?jobs') void takeJobs(lab);
