import { InputError } from '../errors.js';
import type { Model } from '../model.js';

/** The version of what we record in a model beyond ONNX itself. */
export const MODEL_FORMAT_VERSION = 1;

const VERSION_KEY = 'dragon-onnx.format';
const TRAINING_KEY = 'dragon-onnx.training';

/** The int64 `[seed, step]` input of a graph with random operators. */
export const RANDOM_STATE = 'random_state';

/** As a node's `doc`: no gradient flows back through it. */
export const STOP_GRADIENT = 'dragon:stop-gradient';

/** As a node's `doc`: it keeps its training behaviour in the test phase. */
export const ALWAYS_TRAIN = 'dragon:always-train';

/** What the source graph said about training. */
export interface TrainingInfo {
  losses: { name: string; weight: number }[];
  /** The initializers to train, with their factors on learning rate and weight decay. */
  parameters: { name: string; learningRate: number; weightDecay: number }[];
}

/** The output that holds the updated value of a running statistic. */
export function nextName(name: string): string {
  return `${name}_next`;
}

export function recordTrainingInfo(model: Model, info: TrainingInfo): void {
  model.metadata.set(VERSION_KEY, String(MODEL_FORMAT_VERSION));
  model.metadata.set(TRAINING_KEY, JSON.stringify(info));
}

/** Undefined for a model that we did not convert. */
export function readTrainingInfo({ metadata }: Model): TrainingInfo | undefined {
  const text = metadata.get(TRAINING_KEY);
  if (text === undefined) return undefined;
  const version = Number(metadata.get(VERSION_KEY));
  if (version > MODEL_FORMAT_VERSION) {
    throw new InputError(
      `The model has format ${version}, and this release reads up to ${MODEL_FORMAT_VERSION}. Upgrade dragon-onnx.`,
    );
  }
  const info = parseTrainingInfo(text);
  if (!info) throw new InputError(`The model's '${TRAINING_KEY}' metadata is damaged. Convert it again.`);
  return info;
}

function parseTrainingInfo(text: string): TrainingInfo | undefined {
  try {
    const { losses, parameters } = JSON.parse(text) as TrainingInfo;
    const whole =
      [...losses, ...parameters].every(({ name }) => typeof name === 'string') &&
      losses.every(({ weight }) => Number.isFinite(weight)) &&
      parameters.every(({ learningRate, weightDecay }) => [learningRate, weightDecay].every(Number.isFinite));
    return whole ? { losses, parameters } : undefined;
  } catch {
    return undefined;
  }
}
