import { Command, Option } from 'commander';
import { table } from '../../graph/table.js';
import { LOSS_TYPES } from '../../training/prepare/attached-losses.js';
import { OPTIMIZER_TYPES } from '../../training/step/optimizers.js';
import { RECENT_STEPS } from '../../training/trainer/fit/fit.js';
import { addDataFlags, DATA_HELP } from '../data/flags.js';
import { formatFigure, formatLoss } from '../figures.js';
import {
  deviceOption,
  integer,
  jsonOption,
  parseAmount,
  precisionOption,
  repeated,
  taskOption,
  tf32Option,
  threadsOption,
} from '../options.js';
import { addPictureFlags } from '../picture-flags.js';
import { print } from '../print.js';
import { Interruption } from '../train/interruption.js';
import { trainAsRank, type Outcome } from '../train/loop.js';
import { readInputs, type Inputs } from '../train/plan.js';
import { onEachRank } from '../train/ranks.js';
import { parseLoss, parsePattern, parseShare, parseSpec, type TrainFlags } from '../train/settings.js';

const INTERRUPTED = 130;

const HELP = `
A SPEC is TYPE or TYPE:key=value,... with the keys of the Trainer's options.
A list stands in brackets, as in 'SoftmaxFocalLoss:classWeights=[1,9],gamma=1'.
  Losses:     ${LOSS_TYPES.slice(0, 4).join(', ')},
              ${LOSS_TYPES.slice(4).join(', ')}
  Optimizers: ${OPTIMIZER_TYPES.join(', ')}
  Schedules:  constant, step, multistep, exp, inv, poly, cosine, sigmoid

Examples:
  dragon-onnx train net.onnx --data pictures --val-split 0.1 -o trained.onnx --epochs 10
  dragon-onnx train retinanet.onnx --data train.json --val val.json -o tuned.onnx
  dragon-onnx train classifier.onnx --data train.npz -o tuned.onnx \\
    --loss SoftmaxFocalLoss:gamma=1.5 --optimizer adamw --schedule cosine:warmupSteps=100
  mpirun -n 2 dragon-onnx train net.onnx --data train.npz -o trained.onnx`;

function describe({ steps, loss, interrupted, stoppedEarly, best, files }: Omit<Outcome, 'rank'>): string[] {
  const ending =
    loss === null
      ? '.'
      : `, at a loss of ${formatLoss(loss)} (the mean of the last ${Math.min(steps, RECENT_STEPS)}).`;
  return [
    `${interrupted ? 'Stopped after' : stoppedEarly ? 'Stopped early, after' : 'Trained for'} ${steps} steps${ending}`,
    ...(best && files.best
      ? [
          `The model has the weights of step ${best.step}, with the best validation ${best.metric}: ${formatFigure(best.metric, best.value)}.`,
        ]
      : []),
    ...table(Object.entries(files), '  '),
    ...(interrupted ? ['Add --resume to the same command to go on.'] : []),
  ];
}

async function train(model: string, flags: TrainFlags): Promise<void> {
  const interruption = new Interruption();
  let reading: Promise<Inputs> | undefined;
  const job = {
    model,
    flags,
    interruption,
    readInputs: (isShown: boolean) => (reading ??= readInputs(flags, isShown)),
  };
  try {
    const { rank, ...outcome } = await onEachRank(flags, (group) => trainAsRank(job, group));
    if (rank === 0) print(flags.json, outcome, describe(outcome));
    if (outcome.interrupted) process.exitCode = interruption.exitCode ?? INTERRUPTED;
  } finally {
    interruption.close();
  }
}

export function trainCommand(): Command {
  const command = new Command('train')
    .description('train an ONNX model on labelled pictures or arrays')
    .argument('<model>', 'an ONNX file')
    .requiredOption('--data <path>', DATA_HELP)
    .requiredOption('-o, --output <file>', 'where to write the trained model, in the test phase')
    .option(
      '--outputs <name>',
      "a tensor for it to compute; repeatable (default: the model's outputs)",
      repeated(String),
    )
    .option('--without-loss', 'write a model that only predicts')
    .addOption(taskOption())
    .optionsGroup('Data:')
    .option(
      '--val <path>',
      "data to validate on after each epoch, to write the best weights (default: --data's validation split)",
    )
    .addOption(
      new Option('--val-split <share>', 'hold this share of --data out for that')
        .argParser(parseShare)
        .conflicts('val'),
    )
    .option('--augment', 'scale, crop and recolour pictures at random (default for boxes, and in the recipe)')
    .option('--no-augment', 'only scale and pad them, as in prediction')
    .option('--flip', 'mirror half of the pictures (default for boxes)')
    .option('--no-flip', 'do not')
    .option('--crop', 'cut each picture at a random place')
    .optionsGroup('Learning:')
    .option(
      '--recipe',
      'choose rates, length and batch for fine-tuning (default for trained weights, with no optimizer or rate)',
    )
    .option('--no-recipe', "take the task's defaults for fresh weights")
    .option('--solver <file>', "a Caffe solver, for the optimizer, its schedule and the run's length")
    .option(
      '--loss <name|spec>',
      "a tensor, or a loss to attach; repeatable (default: the model's, or the task's)",
      repeated(parseLoss),
    )
    .option('--optimizer <spec>', 'as in sgd:momentum=0.8 (default: by the recipe or the task)', parseSpec)
    .option(
      '--lr <rate>',
      'the learning rate (default: by the recipe, the task or the optimizer)',
      parseAmount,
    )
    .option('--weight-decay <factor>', "the weight decay (default: the optimizer's)", parseAmount)
    .option('--schedule <spec>', 'how the rate changes (default: by the recipe or the task)', parseSpec)
    .option(
      '--freeze <pattern>',
      "leave weights as they are: a regular expression, unanchored, so '^c1/' and not 'c1*'; repeatable",
      repeated(parsePattern),
    )
    .option(
      '--unfreeze <pattern>',
      'train these too, though they were taken for buffers; repeatable',
      repeated(parsePattern),
    )
    .option('--force-train-phase', 'switch on the batch norms and dropouts of a model made for inference')
    .option('--epochs <count>', 'passes over the data (default: by the recipe or the task)', integer(1))
    .addOption(
      new Option('--steps <count>', 'steps in all, in place of epochs')
        .argParser(integer(1))
        .conflicts('epochs'),
    )
    .option(
      '--batch-size <count>',
      'samples in a batch, over all workers (default: by the recipe or the task)',
      integer(1),
    )
    .option('--accumulate <count>', 'batches whose mean gradient makes one step', integer(1))
    .option(
      '--moving-average <decay>',
      'validate and write an average of the weights, as with 0.999',
      parseShare,
    )
    .option('--patience <count>', 'stop after this many validations with no gain', integer(1))
    .option('--seed <number>', 'fixes the order of the data and the random masks', integer(0), 0)
    .optionsGroup('Checkpoints:')
    .option('--checkpoint <file>', 'where to keep it (default: OUTPUT.safetensors)')
    .option('--checkpoint-every <steps>', 'how often; also at the end and on Ctrl-C', integer(1), 500)
    .option('--resume [file]', 'go on from the checkpoint')
    .option('--restart', 'replace an existing checkpoint')
    .option('--curve <file>', 'where to draw the loss and the metric, as a PNG (default: OUTPUT.loss.png)')
    .optionsGroup('Running:')
    .addOption(deviceOption())
    .option('--device-id <number>', "which GPU (default: the rank's number on its machine)", integer(0))
    .addOption(precisionOption())
    .addOption(tf32Option())
    .addOption(threadsOption())
    .option('--workers <count>', 'share each batch among this many ranks in one process', integer(1))
    .option('--timeout <seconds>', 'how long a rank waits for the others', integer(1), 300)
    .addOption(jsonOption())
    .addHelpText('after', HELP);
  return addPictureFlags(addDataFlags(command, 'the training split')).action(train);
}
