// How a model with trained weights is fine-tuned, where the user leaves that open.
import { pixelInputOf } from '../../../data/pictures/preprocessing.js';
import { InputError } from '../../../graph/errors.js';
import { IMAGENET_STATISTICS, PICTURES, type Preprocessing } from '../../../graph/metadata/pictures.js';
import { readTrainingInfo } from '../../../graph/metadata/training-info.js';
import type { Model } from '../../../graph/model.js';
import { withoutUndefined } from '../../../graph/option-checks.js';
import { readersIn, usesOf } from '../../prepare/tracing.js';
import type { TrainingSpec } from '../../prepare/training-spec.js';
import type { OptimizerOptions } from '../../step/optimizers.js';
import { taskOf } from '../../tasks/decide.js';
import type { Tuning } from '../../tasks/task.js';
import type { Backend } from '../backend.js';
import type { BaseTrainerOptions } from '../trainer-options.js';
import { scaleOf, type Survey } from './pretrained.js';

/** What the Trainer chose for fine-tuning. Checkpoints keep it. */
export interface Recipe {
  optimizer: OptimizerOptions;
  /** For each weight that is trained, the factor on the optimizer's rate. */
  rates: Readonly<Record<string, number>>;
  /** The weights among those that start anew. */
  fresh: readonly string[];
  precision: 'float32' | 'bfloat16';
  /** The bytes that a batch's activations may take. */
  memory: number;
  /** What was guessed of the model's preprocessing. */
  pictures?: Pick<Preprocessing, 'mean' | 'deviation'>;
}

/** A norm that measures its statistics undoes most of a step's harm, so the layer before it may move by this share. */
const RATE_BEFORE_LIVE_NORM = 5e-3;
/** A bias or a gate that training left near zero must still be able to move. */
const LEAST_SCALE = { layer: 1e-4, other: 0.05 };
/** Caps the rate of narrow layers and of biases. */
const LEAST_FAN_IN = 256;

const OPTIMIZER = {
  type: 'adamw',
  clipGlobalNorm: 10,
  schedule: { type: 'cosine', warmupShare: 0.1 },
} as const;

/** Settings that mean the same with any optimizer at any rate. */
const NEUTRAL = [
  'weightDecay',
  'scaleGradient',
  'clipGradient',
  'clipGlobalNorm',
  'schedule',
  'movingAverage',
];

const [USUAL_MEMORY, MOST_MEMORY, MEMORY_SHARE] = [2 ** 30, 2 ** 32, 0.25];

function leavesRateOpen(given: Partial<OptimizerOptions> = {}): boolean {
  return Object.keys(withoutUndefined(given)).every((key) => NEUTRAL.includes(key));
}

/** To half an octave, so that small weights can share an update on devices that have no fused one. */
function rounded(factor: number): number {
  return Number((2 ** (Math.round(2 * Math.log2(factor)) / 2)).toPrecision(3));
}

/** Adam moves each number by up to its rate, so a rate must suit the size of a tensor's numbers. */
function ratesOf(
  { model, parameters }: TrainingSpec,
  { layers, pretrained }: Survey,
  { trained, fresh }: Tuning['rates'],
): Recipe['rates'] {
  const recorded = new Map(readTrainingInfo(model)?.parameters.map((entry) => [entry.name, entry]));
  const rates = parameters.map(({ name, learningRate }) => {
    const [weight, layer] = [model.graph.initializers.get(name)!, layers.get(name)];
    const fanIn = layer?.fanIn ?? weight.data.length / (weight.dims[0] ?? 1);
    const share = layer?.norm === 'live' ? RATE_BEFORE_LIVE_NORM : trained;
    // A weight that is not finite is left for the first step to report.
    const scale = [scaleOf(weight)].find(Number.isFinite) ?? 1;
    const rate = pretrained.has(name)
      ? share * Math.max(scale, LEAST_SCALE[layer ? 'layer' : 'other'])
      : fresh / Math.sqrt(Math.max(fanIn, LEAST_FAN_IN));
    // A Caffe net hurries its new head by its own `lr_mult`, which would count twice.
    const hurry = learningRate === recorded.get(name)?.learningRate ? Math.max(learningRate, 1) : 1;
    return [name, rounded(rate / trained / hurry)];
  });
  return Object.fromEntries(rates);
}

/** PyTorch's pretrained networks want ImageNet's statistics, and their exports do not say so. */
function guessPictures({ model }: TrainingSpec): Recipe['pictures'] {
  const { scale, mean, deviation, meanPicture, channels } = PICTURES.read(model) ?? {};
  if (
    model.producer?.startsWith('pytorch') !== true ||
    (scale ?? mean ?? deviation ?? meanPicture ?? channels)
  )
    return undefined;
  const input = pixelInputOf(model);
  const isRaw = usesOf(readersIn(model.graph), input.input).some(({ node }) => node.opType === 'Conv');
  return isRaw && input.channels === 'RGB' && input.scale !== 1 ? IMAGENET_STATISTICS : undefined;
}

/** For a new run; none where it does not apply. `isForeign` is for a model that we have neither converted nor trained. */
export function chooseRecipe(
  spec: TrainingSpec,
  survey: Survey,
  isForeign: boolean,
  options: BaseTrainerOptions,
  { hasBfloat16, memory }: Pick<Backend, 'hasBfloat16' | 'memory'>,
): Recipe | undefined {
  const { data, recipe: isWanted } = options;
  const isOpen = leavesRateOpen(options.optimizer);
  if (isWanted && !(data && isOpen))
    throw new InputError(
      'The recipe needs data, and chooses the optimizer and its rate. Give neither of those.',
    );
  const { pretrained } = survey;
  if (!(isWanted ?? (data && isOpen && pretrained.size > 0))) return undefined;
  const { rates } = taskOf(spec.model, data).tuning;
  const fresh = spec.parameters.map(({ name }) => name).filter((name) => !pretrained.has(name));
  // A head that stays was learnt with a preprocessing that only its owner knows.
  const isTransfer = isForeign && data!.kind !== 'arrays' && pretrained.size > 0 && fresh.length > 0;
  return {
    optimizer: { ...OPTIMIZER, learningRate: rates.trained },
    rates: ratesOf(spec, survey, rates),
    fresh,
    precision: options.precision ?? (hasBfloat16 ? 'bfloat16' : 'float32'),
    memory: memory ? Math.min(Math.floor(memory * MEMORY_SHARE), MOST_MEMORY) : USUAL_MEMORY,
    pictures: isTransfer ? guessPictures(spec) : undefined,
  };
}

function describeRates({ rates, fresh }: Recipe, { learningRate = 1 }: OptimizerOptions): string[] {
  const span = (names: readonly string[]): string => {
    const all = names.map((name) => rates[name] * learningRate).sort((a, b) => a - b);
    return [...new Set([all[0], all.at(-1)!].map((rate) => rate.toExponential(0)))].join(' to ');
  };
  const trained = Object.keys(rates).filter((name) => !fresh.includes(name));
  return [
    trained.length > 0 && `${trained.length} trained tensors at rates of ${span(trained)}, each by its scale`,
    fresh.length > 0 && `${fresh.length} fresh ones at ${span(fresh)}`,
  ].filter((part) => part !== false);
}

function describe(recipe: Recipe, optimizer: OptimizerOptions, isScheduled: boolean): string {
  const schedule = isScheduled ? ' A tenth of the run is warm-up, and the rates fall along a cosine.' : '';
  return (
    `Recipe for fine-tuning: AdamW, with ${describeRates(recipe, optimizer).join(', and ')}.${schedule} ` +
    '--optimizer, --lr or --no-recipe overrule it.'
  );
}

function stateGuess(model: Model, pictures: Recipe['pictures']): string[] {
  const stated = PICTURES.read(model);
  if (!pictures || stated?.mean || stated?.deviation) return [];
  PICTURES.write(model, { ...stated, ...pictures });
  return [
    "The model does not say how its pictures are normalised, so it gets ImageNet's mean and deviation, as PyTorch's " +
      'pretrained networks want. --mean and --deviation overrule that.',
  ];
}

/** Edits `spec`, and gives the optimizer with what the user has set. A resumed run may have been given a rate since. */
export function followRecipe(
  recipe: Recipe,
  spec: TrainingSpec,
  { optimizer: given = {} }: BaseTrainerOptions,
): { optimizer: OptimizerOptions; notes: string[] } {
  const notes = stateGuess(spec.model, recipe.pictures);
  const optimizer = { ...recipe.optimizer, ...withoutUndefined(given) } as OptimizerOptions;
  if (!leavesRateOpen(given)) {
    return {
      optimizer: { ...optimizer, learningRate: given.learningRate },
      notes: [
        ...notes,
        'So far each tensor had a rate of its own, by the recipe. From now on all have the same.',
      ],
    };
  }
  const rates = new Map(Object.entries(recipe.rates));
  for (const parameter of spec.parameters) parameter.learningRate *= rates.get(parameter.name) ?? 1;
  return { optimizer, notes: [...notes, describe(recipe, optimizer, !given.schedule)] };
}
