// Whole training steps: forward, backward and update.
import { Tensor } from '../../custom-ops/node/index.js';
import { tensorOf } from '../../graph/tensor/tensor.js';
import { readTrainableModel } from '../../training/prepare/read-trainable.js';
import { ALONE } from '../../training/ranks.js';
import type { OptimizerOptions } from '../../training/step/optimizers.js';
import type { Backend } from '../../training/trainer/backend.js';
import { Trainer } from '../../training/trainer/node-trainer.js';
import { BaseTrainer, prepareTrainer } from '../../training/trainer/trainer.js';
import {
  THREADS,
  type Job,
  type Runtime,
  type Step,
  type Tensors,
  type Workload,
} from '../harness/workload.js';
import { floats } from './data.js';
import { convertNetwork, RESNET_18, SMALL_CNN, type Network } from './networks.js';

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
      peers: ALONE,
      createSession: runtime.createSession,
    };
    const sources = { readModel: async () => readTrainableModel(model) };
    return new StockTrainer(await prepareTrainer(backend, sources, { optimizer }));
  }
}

/** The contenders are compared on the `witnesses`, weights as they are after one step. */
function trainingWith(optimizer: OptimizerOptions, witnesses: RegExp) {
  return async (runtime: Runtime, { model, tensors }: Job): Promise<Step> => {
    const trainer = await (runtime.name === 'ours'
      ? Trainer.create(model, { optimizer, intraOpNumThreads: THREADS })
      : StockTrainer.create(runtime, model, optimizer));
    const feeds = Object.fromEntries(trainer.inputs.map(({ name }) => [name, tensors[name]]));
    const { loss } = await trainer.step(feeds);
    const weights = Object.entries(await trainer.parameters()).filter(([name]) => witnesses.test(name));
    const results = { ...(Object.fromEntries(weights) as Tensors), loss: tensorOf('float32', [], [loss]) };
    return async () => {
      await trainer.step(feeds);
      return results;
    };
  };
}

function classifierStep(
  network: Network,
  peer: string,
  batch: number,
  witnesses: RegExp,
): Pick<Workload, 'peer' | 'prepare' | 'start'> {
  return {
    peer: { file: 'training.py', function: peer, settings: { ...SGD, witnesses: witnesses.source } },
    prepare(scale) {
      const { model, graph } = convertNetwork(network, 'train');
      const size = batch * scale;
      const labels = tensorOf(
        'int64',
        [size],
        Array.from({ length: size }, (_, i) => (i * 7) % network.classes),
      );
      return {
        model,
        tensors: { ...Object.fromEntries(graph.weights), image: floats(0, [size, ...network.dims]), labels },
      };
    },
    start: trainingWith({ type: 'sgd', ...SGD }, witnesses),
  };
}

const cnnStep = (batch: number): ReturnType<typeof classifierStep> =>
  classifierStep(SMALL_CNN, 'small_cnn', batch, /\.(weight|bias)$/);

export const TRAINING_WORKLOADS: readonly Workload[] = [
  {
    name: 'cnn-step',
    description: 'an SGD step of a small CNN, batch 64',
    table: 'main',
    ...cnnStep(64),
  },
  { name: 'cnn-step/small', description: 'batch 4', table: 'variants', ...cnnStep(4) },
  {
    name: 'cnn-step/avx2',
    description: 'batch 64',
    table: 'variants',
    instructionSet: 'avx2',
    ...cnnStep(64),
  },
  {
    name: 'resnet-18-step',
    description: 'an SGD step, 8 images of 224 x 224',
    table: 'variants',
    // The first layer's gradient has crossed all the others. Inner layers feel each Relu that rounding flips:
    // there PyTorch's float32 is itself 2e-4 from its float64.
    ...classifierStep(RESNET_18, 'resnet_18', 8, /^(conv1|fc)\./),
  },
];
