import { InvalidArgumentError } from 'commander';
import type { FitOptions } from '../../training/trainer/fit/options.js';
import { withoutUndefined } from '../../graph/option-checks.js';
import { LOSS_TYPES } from '../../training/prepare/attached-losses.js';
import type { Loss } from '../../training/prepare/training-spec.js';
import type { OptimizerOptions } from '../../training/step/optimizers.js';
import type { TrainerOptions } from '../../training/trainer/node-trainer.js';
import type { DataFlags } from '../data/flags.js';
import { sessionOptionsOf, type DeviceFlags } from '../options.js';
import type { PictureFlags } from '../picture-flags.js';
import type { Inputs } from './plan.js';

/** `TYPE` or `TYPE:key=value,...`, parsed. The Trainer checks its contents. */
type Spec = { type: string } & Record<string, unknown>;

export interface TrainFlags extends DataFlags, PictureFlags, DeviceFlags {
  task?: TrainerOptions['task'];
  data: string;
  val?: string;
  valSplit?: number;
  recipe?: boolean;
  augment?: boolean;
  flip?: boolean;
  crop?: boolean;
  withoutLoss?: boolean;
  solver?: string;
  accumulate?: number;
  movingAverage?: number;
  patience?: number;
  unfreeze?: RegExp[];
  output: string;
  outputs?: string[];
  loss?: Loss[];
  optimizer?: Spec;
  lr?: number;
  weightDecay?: number;
  schedule?: Spec;
  freeze?: RegExp[];
  forceTrainPhase?: boolean;
  epochs?: number;
  steps?: number;
  batchSize?: number;
  seed: number;
  precision: TrainerOptions['precision'];
  checkpoint?: string;
  checkpointEvery: number;
  resume?: string | true;
  restart?: boolean;
  curve?: string;
  workers?: number;
  timeout: number;
  deviceId?: number;
  json?: boolean;
}

function parseValue(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

export function parseSpec(text: string): Spec {
  const [, type, rest] = /^([^:]*):?(.*)$/s.exec(text)!;
  // A comma inside brackets belongs to a list.
  const entries = (rest ? rest.split(/,(?![^[]*\])/) : []).map((pair) => {
    const [, key, value] = /^(\w+)=(.+)$/s.exec(pair) ?? [];
    if (!key) throw new InvalidArgumentError('Write it as TYPE or TYPE:key=value,key=value.');
    // A tensor may be called "495".
    return [
      key,
      /^(input|labels|name|inputLengths|(inside|outside)Weights|weights)$/.test(key)
        ? value
        : parseValue(value),
    ];
  });
  return { ...Object.fromEntries(entries), type };
}

/** Dragon's tensor names have colons too, as in `loss:0`. */
export function parseLoss(text: string): Loss {
  const attaches = LOSS_TYPES.some(
    (type) => text === type || (text.startsWith(`${type}:`) && text.includes('=')),
  );
  return attaches ? (parseSpec(text) as Loss) : text;
}

export function parseShare(text: string): number {
  if (Number(text) > 0 && Number(text) < 1) return Number(text);
  throw new InvalidArgumentError('Give a number between 0 and 1.');
}

export function parsePattern(text: string): RegExp {
  try {
    return new RegExp(text);
  } catch {
    throw new InvalidArgumentError('Give a regular expression.');
  }
}

export interface TrainFiles {
  model: string;
  checkpoint: string;
  curve: string;
  best: string;
}

export function filesOf({ output, checkpoint, resume, curve }: TrainFlags): TrainFiles {
  const stem = output.replace(/\.onnx$/i, '');
  const last = checkpoint ?? (typeof resume === 'string' ? resume : `${stem}.safetensors`);
  return {
    model: output,
    checkpoint: last,
    curve: curve ?? `${stem}.loss.png`,
    best: `${last.replace(/\.safetensors$/i, '')}.best.safetensors`,
  };
}

/** A flag overrules the solver. */
function optimizerOf(flags: TrainFlags, { solver }: Inputs): Partial<OptimizerOptions> {
  const { learningRate, weightDecay, clipGlobalNorm, schedule } = solver?.optimizer ?? {};
  const shorthands = {
    learningRate: flags.lr,
    weightDecay: flags.weightDecay,
    schedule: flags.schedule,
    movingAverage: flags.movingAverage && {
      decay: flags.movingAverage,
      warmupSteps: Math.ceil(1 / (1 - flags.movingAverage)),
    },
  };
  const chosen = flags.optimizer ?? solver?.optimizer;
  return {
    ...withoutUndefined({ learningRate, weightDecay, clipGlobalNorm, schedule }),
    ...chosen,
    ...withoutUndefined(shorthands),
  } as OptimizerOptions;
}

export function trainerOptionsOf(flags: TrainFlags, inputs: Inputs): TrainerOptions {
  const { data, pictures, classes } = inputs;
  return {
    task: flags.task,
    data,
    pictures,
    classes,
    loss: flags.loss,
    optimizer: optimizerOf(flags, inputs),
    recipe: flags.recipe,
    frozen: flags.freeze,
    unfrozen: flags.unfreeze,
    forceTrainPhase: flags.forceTrainPhase,
    openBatch: true,
    seed: flags.seed,
    precision: flags.precision,
    resume: flags.resume === true ? filesOf(flags).checkpoint : flags.resume,
    ...sessionOptionsOf(flags),
  };
}

export function fitOptionsOf(
  { epochs, steps, batchSize, accumulate, patience, augment, flip, crop }: TrainFlags,
  { validation, solver }: Inputs,
): FitOptions {
  const length = epochs ? { epochs } : { steps: steps ?? solver?.steps };
  return {
    ...length,
    validation,
    batchSize,
    accumulate: accumulate ?? solver?.accumulate,
    patience,
    augment,
    flip,
    crop,
  };
}
