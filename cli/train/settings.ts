import { InvalidArgumentError } from 'commander';
import { LOSS_TYPES } from '../../training/prepare/attached-losses.js';
import type { TrainerOptions } from '../../training/trainer/node-trainer.js';
import type { OptimizerOptions } from '../../training/step/optimizers.js';
import { withoutUndefined } from '../../graph/option-checks.js';
import type { Loss } from '../../training/prepare/objective.js';
import type { Device } from '../options.js';

/** `TYPE` or `TYPE:key=value,...`, parsed. The Trainer checks its contents. */
type Spec = { type: string } & Record<string, unknown>;

export interface TrainFlags {
  data: string;
  output: string;
  outputs?: string[];
  loss?: Loss[];
  optimizer: Spec;
  lr?: number;
  weightDecay?: number;
  schedule?: Spec;
  freeze?: RegExp[];
  forceTrainPhase?: boolean;
  epochs: number;
  steps?: number;
  batchSize: number;
  seed: number;
  checkpoint?: string;
  checkpointEvery: number;
  resume?: string | true;
  restart?: boolean;
  curve?: string;
  workers?: number;
  timeout: number;
  device: Device;
  deviceId?: number;
  threads?: number;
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
    return [key, /^(input|labels|name|\w*[wW]eights)$/.test(key) ? value : parseValue(value)];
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

export function parseAmount(text: string): number {
  if (text.trim() && Number(text) >= 0 && Number.isFinite(Number(text))) return Number(text);
  throw new InvalidArgumentError('Give a number of at least 0.');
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
}

export function filesOf({ output, checkpoint, resume, curve }: TrainFlags): TrainFiles {
  const stem = output.replace(/\.onnx$/i, '');
  return {
    model: output,
    checkpoint: checkpoint ?? (typeof resume === 'string' ? resume : `${stem}.safetensors`),
    curve: curve ?? `${stem}.loss.png`,
  };
}

export function trainerOptionsOf(flags: TrainFlags, totalSteps: number): TrainerOptions {
  const { schedule, resume } = flags;
  const spansTheRun = schedule?.type === 'cosine' || schedule?.type === 'poly';
  const shorthands = {
    learningRate: flags.lr,
    weightDecay: flags.weightDecay,
    schedule: spansTheRun ? { steps: totalSteps, ...schedule } : schedule,
  };
  return {
    loss: flags.loss,
    optimizer: { ...flags.optimizer, ...withoutUndefined(shorthands) } as OptimizerOptions,
    frozen: flags.freeze,
    forceTrainPhase: flags.forceTrainPhase,
    seed: flags.seed,
    resume: resume === true ? filesOf(flags).checkpoint : resume,
    device: flags.device,
    intraOpNumThreads: flags.threads,
    // onnxruntime would log each error that we are about to print.
    logSeverityLevel: 4,
  };
}
