import type { InferenceSession } from 'onnxruntime-common';
import { DATASET } from '../../data/dataset.js';
import {
  ANYTHING,
  BOOLEAN,
  checkOptions,
  checkValue,
  COUNT,
  NAME,
  OBJECT,
  oneOf,
  type Check,
} from '../../graph/option-checks.js';
import type { SpecOptions } from '../prepare/training-spec.js';
import { SELECTION } from '../prepare/weights/selection.js';
import type { OptimizerOptions } from '../step/optimizers.js';
import { CLASS_LIST, type TaskOptions } from '../tasks/adapt.js';
import { TASK_NAMES } from '../tasks/table.js';

const SESSION_KEYS = [
  'intraOpNumThreads',
  'interOpNumThreads',
  'executionMode',
  'graphOptimizationLevel',
  'freeDimensionOverrides',
  'enableCpuMemArena',
  'enableMemPattern',
  'enableProfiling',
  'profileFilePrefix',
  'optimizedModelFilePath',
  'logId',
  'logSeverityLevel',
  'logVerbosityLevel',
  'extra',
] as const;

export const PRECISIONS = ['float32', 'bfloat16'] as const;

type PassedOn = Pick<InferenceSession.SessionOptions, (typeof SESSION_KEYS)[number]>;

/** The options that Node and the web share. */
export interface BaseTrainerOptions extends SpecOptions, TaskOptions, PassedOn {
  /** What it leaves out, the recipe or the task chooses. */
  optimizer?: Partial<OptimizerOptions>;
  /**
   * Whether to fine-tune by the recipe. By default that is done where there is `data`, the weights are trained, and no
   * optimizer or rate is given. A resumed run keeps its own.
   */
  recipe?: boolean;
  /** Of every random node, and of `fit`'s order of the data. A resumed run keeps its own. */
  seed?: number;
  /**
   * With 'bfloat16', convolutions and matrix multiplications round their operands to it. Weights and sums stay float32.
   * Without a processor that has such instructions, the Trainer uses float32 and says so in `notes`.
   * The default is 'float32', but the recipe takes 'bfloat16' where it can.
   */
  precision?: 'float32' | 'bfloat16';
}

const CHECKS: Record<string, Check> = {
  task: oneOf(TASK_NAMES),
  data: DATASET,
  pictures: OBJECT,
  classes: CLASS_LIST,
  loss: ANYTHING,
  optimizer: OBJECT,
  recipe: BOOLEAN,
  wrt: SELECTION,
  frozen: SELECTION,
  unfrozen: SELECTION,
  tied: SELECTION,
  untied: SELECTION,
  openBatch: BOOLEAN,
  multipliers: {
    expected: 'an object or a function',
    accepts: (value) => OBJECT.accepts(value) || typeof value === 'function',
  },
  forceTrainPhase: BOOLEAN,
  seed: COUNT,
  precision: oneOf(PRECISIONS),
  resume: ANYTHING,
  device: NAME,
  deviceId: COUNT,
  allowTf32: BOOLEAN,
  group: OBJECT,
  ...Object.fromEntries(SESSION_KEYS.map((key) => [key, ANYTHING])),
};

export function checkTrainerOptions(options: unknown): void {
  checkOptions('options', options, CHECKS);
}

export function sessionOptionsOf(options: BaseTrainerOptions): PassedOn {
  return Object.fromEntries(
    SESSION_KEYS.filter((key) => options[key] !== undefined).map((key) => [key, options[key]]),
  );
}

export function bytesOption(label: string, value: Uint8Array | ArrayBuffer): Uint8Array {
  const accepts = (given: unknown): boolean => ArrayBuffer.isView(given) || given instanceof ArrayBuffer;
  checkValue(label, value, { expected: 'the bytes of a file', accepts, required: true });
  return value instanceof ArrayBuffer ? new Uint8Array(value) : value;
}

/** A path or a URL as it is, and else the file's bytes. */
export function modelOption(model: string | Uint8Array | ArrayBuffer): string | Uint8Array {
  return typeof model === 'string' ? model : bytesOption('The model', model);
}
