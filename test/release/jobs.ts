// What program.js does on each platform.
import { readModel } from '../../graph/onnx/read.js';
import { tensorOf, type TensorData } from '../../graph/tensor/tensor.js';
import { differentiate } from '../../training/autodiff/differentiate.js';
import { convertCase, loadCase, loadCases, type Case } from '../support/cases.js';
import { Random } from '../support/random.js';
import { buildModel, CLASSES, classifier, CROSS_ENTROPY, labelledImages } from '../training/models.js';
import { MIXED_NETWORK, samples } from '../training/step/fusions/mixed-network.js';

function jobOf(recorded: Case) {
  const { model, report } = convertCase(recorded, { inputs: recorded.inputTypes });
  if (report.customOps.length === 0) return [];
  const { loss, gradients = {} } = recorded;
  const whole = loss ? differentiate(model, { loss, wrt: Object.keys(gradients) }) : model;
  const inputs = readModel(whole).graph.inputs.map(({ name }) => [name, recorded.inputs[name]]);
  if (inputs.some(([, tensor]) => !tensor)) return [];
  const named = Object.entries(gradients).map(([name, gradient]) => [`${name}_grad`, gradient]);
  const expected = { ...recorded.outputs, ...Object.fromEntries(named) };
  return [{ recorded, expected, job: { model: whole, feeds: Object.fromEntries(inputs) } }];
}

/** The conformance cases with custom ops, and their gradients. */
export const CUSTOM_OP_CASES = loadCases('loss', 'norm', 'vision', 'nets', 'modern').flatMap(jobOf);

/** The fused ops that the other networks lack. */
const TOKENS = buildModel((g) => {
  const random = new Random(3);
  const weight = (name: string, dims: number[], mean = 0) =>
    g.initializer(
      name,
      random.tensor(dims, 'float32', () => random.normal(mean, 0.15)),
    );
  const x = g.input('x', { type: 'float32', dims: ['N', 2, 11, 9] });
  const features = g.op('Conv', [x, weight('patches', [32, 2, 3, 3])]);
  const even = g.op('InstanceNormalization', [features, weight('gain', [32], 1), weight('shift', [32])]);
  const tokens = g.op('Transpose', [g.reshape(g.relu(even), [0, 32, -1])], { perm: [0, 2, 1] });
  const normal = g.op('LayerNormalization', [tokens, weight('scale', [32], 1), weight('bias', [32])]);
  const hidden = g.tanh(g.op('MatMul', [normal, weight('mix', [32, 48])]));
  g.output(g.op('MatMul', [g.mean(hidden, [1]), weight('head', [48, CLASSES])]), 'logits');
});

const detector = loadCase('nets/detector');
const sgd = { type: 'sgd', learningRate: 0.05 };
const steps = (model: Uint8Array, feeds: object, options: object) => ({ model, feeds, options, steps: 3 });

export const FUSED_STEPS = {
  convolutions: steps(MIXED_NETWORK, samples(0, 6), { loss: CROSS_ENTROPY, optimizer: sgd }),
  tokens: steps(TOKENS, samples(0, 6), { loss: CROSS_ENTROPY, optimizer: sgd }),
  'random masks, with Adam': steps(classifier({ drops: true, channels: 16 }), labelledImages(8, 1), {
    loss: CROSS_ENTROPY,
    optimizer: { type: 'adam', learningRate: 0.01 },
    seed: 5,
  }),
  detector: steps(convertCase(detector, { inputs: detector.inputTypes }).model, detector.inputs, {
    optimizer: { type: 'sgd', learningRate: 0.01 },
  }),
};

const focal = CUSTOM_OP_CASES.find(({ recorded }) => recorded.name === 'loss/softmax-focal-mean')!.job;
const isLabels = ({ type }: { type: string }) => type === 'int64';

/** These leave the common path: by an exception, or with a path that is not ASCII. */
export const OTHER_JOBS = {
  'bad label': {
    model: focal.model,
    feeds: Object.fromEntries(
      Object.entries<TensorData>(focal.feeds).map(([name, tensor]) => [
        name,
        isLabels(tensor) ? { ...tensor, data: tensor.data.map(() => 99n) } : tensor,
      ]),
    ),
  },
  'no memory': {
    model: buildModel((g) =>
      g.output(g.op('ConstantOfShape', [g.input('dims', { type: 'int64', dims: [2] })]), 'y'),
    ),
    feeds: { dims: tensorOf('int64', [2], [2 ** 25, 2 ** 25]) },
  },
  paths: { ...focal, options: { optimizedModelFilePath: 'größe-模型.onnx' } },
};
