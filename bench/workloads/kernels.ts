// One Dragon operator each, converted and differentiated as a user would. kernels.py holds their peers.
import { convert } from '../../converters/convert.js';
import { tensorOf, type TensorData } from '../../graph/tensor/tensor.js';
import { differentiate } from '../../training/autodiff/differentiate.js';
import { inTable, type Job, type Tensors, type Work, type Workload } from '../harness/workload.js';
import { floats, graphOf, type DragonArguments } from './data.js';

interface Operator {
  type: string;
  args: DragonArguments;
  feeds: Tensors;
  weights?: Tensors;
  output: 'loss' | 'y';
  wrt?: string[];
  /** How many tensors the size of x are read or written, forward and backward. */
  passes: number;
}

function jobOf({ type, args, feeds, weights = {}, output, wrt = ['x'], passes }: Operator): Job {
  const tensors = { ...feeds, ...weights };
  const inputs = Object.fromEntries(
    Object.entries(feeds).map(([name, { type, dims }]) => [name, { type, dims }]),
  );
  const { model } = convert(graphOf(type, Object.keys(tensors), output, args), {
    inputs,
    weights,
    phase: 'train',
    dialect: '2019',
  });
  const { x } = feeds;
  const forLayers: Tensors =
    output === 'y' ? { y_grad: floats(9, [...x.dims]), random_state: tensorOf('int64', [2], [1, 0]) } : {};
  return {
    model: differentiate(model, { loss: output, wrt }),
    tensors: { ...tensors, ...forLayers },
    bytesMoved: passes * x.data.byteLength,
  };
}

const scaled = ([batch, ...rest]: number[], scale: number): number[] => [batch * scale, ...rest];
const shape = (dims: number[]): string => `\`[${dims}]\``;
const peer = (name: string, settings = {}): Workload['peer'] => ({
  file: 'kernels.py',
  function: name,
  settings,
});

function focal(kind: 'Sigmoid' | 'Softmax', dims: number[], { axis = 1, gamma = 2 } = {}): Work {
  return {
    description: `${shape(dims)}, gamma ${gamma}`,
    peer: peer(`${kind.toLowerCase()}_focal`, { axis, gamma }),
    prepare(scale) {
      const x = floats(1, scaled(dims, scale), (random) => random.normal(-1, 2));
      // As in a detector, most of the sigmoid's positions are background.
      const labels = floats(2, x.dims.toSpliced(axis, 1), (random) =>
        kind === 'Sigmoid' && random.uniform() > 0.02 ? 0 : random.int(0, dims[axis] - 1),
      );
      const args = { axis: `i: ${axis}`, alpha: 'f: 0.25', gamma: `f: ${gamma}`, reduction: 's: "VALID"' };
      return jobOf({ type: `${kind}FocalLoss`, args, feeds: { x, labels }, output: 'loss', passes: 2 });
    },
  };
}

function smoothL1(dims: number[]): Work {
  return {
    description: `${shape(dims)}, both weights`,
    peer: peer('smooth_l1'),
    prepare(scale) {
      const [x, target] = [1, 2].map((seed) => floats(seed, scaled(dims, scale)));
      const [inside, outside] = [3, 4].map((seed) =>
        floats(seed, scaled(dims, scale), (random) => random.uniform()),
      );
      const args = { beta: 'f: 1', reduction: 's: "BATCH_SIZE"' };
      return jobOf({
        type: 'SmoothL1Loss',
        args,
        feeds: { x, target, inside, outside },
        output: 'loss',
        passes: 5,
      });
    },
  };
}

function shareKept({ data }: TensorData): TensorData {
  return tensorOf(
    'float32',
    [],
    [(data as Float32Array).reduce((kept, value) => kept + Number(value !== 0), 0) / data.length],
  );
}

function dropBlock(dims: number[], format = 'NCHW'): Work {
  return {
    description: `${shape(dims)}, block 7, keep 0.9`,
    peer: peer('drop_block', { channels_last: format === 'NHWC' }),
    prepare(scale) {
      const args = { block_size: 'i: 7', keep_prob: 'f: 0.9', data_format: `s: "${format}"` };
      return jobOf({
        type: 'DropBlock2d',
        args,
        feeds: { x: floats(1, scaled(dims, scale)) },
        output: 'y',
        passes: 4,
      });
    },
    tolerance: 2e-2,
    summarize: ({ y, x_grad }) => ({ y: shareKept(y), x_grad: shareKept(x_grad) }),
  };
}

function batchNorm(dims: number[], axis = 1): Work {
  return {
    description: `${shape(dims)}, training`,
    peer: peer('batch_norm', { channels_last: axis === 3 }),
    prepare(scale) {
      const [mean, variance, gamma, beta] = [2, 3, 4, 5].map((seed) =>
        floats(seed, [dims[axis]], (random) => random.uniform(0.5, 1.5)),
      );
      return jobOf({
        type: 'BatchNorm',
        args: { axis: `i: ${axis}`, eps: 'f: 1e-5' },
        feeds: { x: floats(1, scaled(dims, scale), (random) => random.normal(1, 2)) },
        weights: { mean, variance, gamma, beta },
        output: 'y',
        wrt: ['x', 'gamma', 'beta'],
        passes: 5,
      });
    },
  };
}

const MAIN: Record<string, Work> = {
  'sigmoid-focal': focal('Sigmoid', [2, 80, 37800]),
  'softmax-focal': focal('Softmax', [4, 21, 256, 256]),
  'smooth-l1': smoothL1([8, 36, 100, 152]),
  'drop-block': dropBlock([32, 256, 28, 28]),
  'batch-norm': batchNorm([32, 256, 28, 28]),
  'batch-norm/last': batchNorm([32, 28, 28, 256], 3),
};

const VARIANTS: Record<string, Work> = {
  'sigmoid-focal/last': focal('Sigmoid', [2, 37800, 80], { axis: 2 }),
  'softmax-focal/last': focal('Softmax', [4, 256, 256, 21], { axis: 3 }),
  'drop-block/last': dropBlock([32, 28, 28, 256], 'NHWC'),
  'sigmoid-focal/small': focal('Sigmoid', [1, 20, 1200]),
  'softmax-focal/small': focal('Softmax', [128, 81]),
  'smooth-l1/small': smoothL1([128, 324]),
  'drop-block/small': dropBlock([2, 256, 28, 28]),
  'batch-norm/small': batchNorm([2, 512, 7, 7]),
  'sigmoid-focal/gamma': focal('Sigmoid', [2, 80, 37800], { gamma: 1.5 }),
  'softmax-focal/gamma': focal('Softmax', [4, 21, 256, 256], { gamma: 0.5 }),
  ...Object.fromEntries(
    Object.entries(MAIN).map(([name, work]) => [`${name}/avx2`, { ...work, instructionSet: 'avx2' }]),
  ),
};

export const KERNEL_WORKLOADS: Workload[] = [...inTable('main', MAIN), ...inTable('variants', VARIANTS)];
