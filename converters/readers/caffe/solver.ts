import { InputError, quote } from '../../../graph/errors.js';
import { textOf } from '../../../graph/files/encoding.js';
import { checkLimit } from '../../../graph/files/limits.js';
import { describeField, type Message } from '../protobuf/message.js';
import { parseText } from '../protobuf/text.js';

type Schedule =
  | { type: 'constant' }
  | { type: 'step' | 'sigmoid'; stepSize: number; gamma: number }
  | { type: 'multistep'; milestones: number[]; gamma: number }
  | { type: 'exp'; gamma: number }
  | { type: 'inv'; gamma: number; power: number }
  | { type: 'poly'; steps?: number; power: number };

type Algorithm =
  | { type: 'sgd' | 'nesterov'; momentum: number }
  | { type: 'rmsprop'; decay: number; epsilon: number }
  | { type: 'adam'; beta1: number; beta2: number; epsilon: number };

/** A Caffe solver, as options: `optimizer` for the Trainer, and the others for its `fit`. */
export interface Solver {
  optimizer: Algorithm & {
    learningRate: number;
    weightDecay: number;
    clipGlobalNorm: number;
    schedule: Schedule;
  };
  steps?: number;
  accumulate: number;
}

/** These say what to train, on which device, and when to test, print and save. */
const ABOUT_THE_RUN =
  /^((train_|test_)?(net|net_param|state)|test_\w+|snapshot\w*|display|average_loss|solver_mode|device_id|random_seed|debug_info|layer_wise_reduce|weights|eval_type|ap_version|show_per_class_result)$/;

function algorithmOf(solver: Message): Algorithm {
  const older = solver.choice('solver_type', ['SGD', 'NESTEROV', 'ADAGRAD', 'RMSPROP', 'ADADELTA', 'ADAM']);
  const name = solver.label('type') ?? older ?? 'SGD';
  const [momentum, epsilon] = [solver.float('momentum') ?? 0, solver.float('delta') ?? 1e-8];
  const [decay, beta2] = [solver.float('rms_decay') ?? 0.99, solver.float('momentum2') ?? 0.999];
  const type = name.toLowerCase();
  if (type === 'sgd' || type === 'nesterov') return { type, momentum };
  if (type === 'rmsprop') return { type, decay, epsilon };
  if (type === 'adam') return { type, beta1: momentum, beta2, epsilon };
  throw new InputError(
    `The solver type ${quote(name)} is not supported. Use SGD, Nesterov, RMSProp or Adam.`,
  );
}

function scheduleOf(solver: Message, steps?: number): Schedule {
  const type = solver.label('lr_policy') ?? 'fixed';
  const given = {
    gamma: solver.float('gamma'),
    power: solver.float('power'),
    stepsize: solver.int('stepsize'),
  };
  const milestones = solver.ints('stepvalue');
  const need = (field: keyof typeof given): number => {
    if (given[field] === undefined) throw new InputError(`The lr_policy ${quote(type)} needs a ${field}.`);
    return given[field];
  };
  if (type === 'fixed') return { type: 'constant' };
  if (type === 'step' || type === 'sigmoid')
    return { type, stepSize: need('stepsize'), gamma: need('gamma') };
  if (type === 'multistep') return { type, milestones, gamma: need('gamma') };
  if (type === 'exp') return { type, gamma: need('gamma') };
  if (type === 'inv') return { type, gamma: need('gamma'), power: need('power') };
  if (type === 'poly') return { type, steps, power: need('power') };
  throw new InputError(
    `The lr_policy ${quote(type)} is not supported. Use fixed, step, multistep, exp, inv, poly or sigmoid.`,
  );
}

/** Reads a solver.prototxt. A field that would change the training, and that we do not follow, is an error. */
export function readSolver(file: string | Uint8Array): Solver {
  checkLimit('graphBytes', file.length);
  const solver = parseText(textOf(file));
  const learningRate = solver.float('base_lr');
  if (learningRate === undefined) throw new InputError('This is not a Caffe solver: it has no base_lr.');
  if ((solver.label('regularization_type') ?? 'L2') !== 'L2')
    throw new InputError('Only the regularization_type L2 is supported.');
  const [steps, accumulate] = [solver.int('max_iter'), solver.int('iter_size') ?? 1];
  if (accumulate < 1 || (steps ?? 1) < 1) throw new InputError('iter_size and max_iter must be at least 1.');
  // Caffe clips the sum of the accumulated gradients, and we their mean.
  const clipGlobalNorm = Math.max(solver.float('clip_gradients') ?? 0, 0) / accumulate;
  const optimizer = {
    ...algorithmOf(solver),
    learningRate,
    weightDecay: solver.float('weight_decay') ?? 0,
    clipGlobalNorm,
    schedule: scheduleOf(solver, steps),
  };
  const unknown = solver.unread().find(({ name }) => !ABOUT_THE_RUN.test(name));
  if (unknown) throw new InputError(`${describeField(unknown)} is not one that we can follow. Remove it.`);
  return { optimizer, steps, accumulate };
}
