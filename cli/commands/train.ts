import { Command, Option } from 'commander';
import { table } from '../../graph/table.js';
import { LOSS_TYPES } from '../../training/prepare/attached-losses.js';
import { OPTIMIZER_TYPES } from '../../training/step/optimizers.js';
import { deviceOption, integer, jsonOption, repeated, threadsOption } from '../options.js';
import { print } from '../print.js';
import { readDataset, type Dataset } from '../train/dataset.js';
import { Interruption } from '../train/interruption.js';
import { trainAsRank, type Outcome } from '../train/loop.js';
import { formatLoss } from '../train/progress.js';
import { onEachRank } from '../train/ranks.js';
import { parseAmount, parseLoss, parsePattern, parseSpec, type TrainFlags } from '../train/settings.js';

const INTERRUPTED = 130;

const HELP = `
A SPEC is TYPE or TYPE:key=value,... with the keys of the Trainer's options.
  Losses:     ${LOSS_TYPES.slice(0, 4).join(', ')},
              ${LOSS_TYPES.slice(4).join(', ')}
  Optimizers: ${OPTIMIZER_TYPES.join(', ')}
  Schedules:  constant, step, multistep, exp, inv, poly, cosine

Examples:
  dragon-onnx train net.onnx --data train.npz -o trained.onnx --epochs 10 --lr 0.01
  dragon-onnx train classifier.onnx --data train.npz -o tuned.onnx \\
    --loss SoftmaxFocalLoss:gamma=1.5 --optimizer adamw --schedule cosine:warmupSteps=100
  mpirun -n 2 dragon-onnx train net.onnx --data train.npz -o trained.onnx`;

function describe({ steps, loss, interrupted, files }: Omit<Outcome, 'rank'>): string[] {
  const ending = loss === null ? '.' : `, at a loss of ${formatLoss(loss)}.`;
  return [
    `${interrupted ? 'Stopped after' : 'Trained for'} ${steps} steps${ending}`,
    ...table(Object.entries(files), '  '),
    ...(interrupted ? ['Add --resume to the same command to go on.'] : []),
  ];
}

async function train(model: string, flags: TrainFlags): Promise<void> {
  const interruption = new Interruption();
  let reading: Promise<Dataset> | undefined;
  const job = { model, flags, interruption, readData: () => (reading ??= readDataset(flags.data)) };
  try {
    const { rank, ...outcome } = await onEachRank(flags, (group) => trainAsRank(job, group));
    if (rank === 0) print(flags.json, outcome, describe(outcome));
    if (outcome.interrupted) process.exitCode = interruption.exitCode ?? INTERRUPTED;
  } finally {
    interruption.close();
  }
}

export function trainCommand(): Command {
  return new Command('train')
    .description('train an ONNX model on the arrays of a .npz file')
    .argument('<model>', 'an ONNX file')
    .requiredOption('--data <file>', 'a .npz file with an array for each input, samples first')
    .requiredOption('-o, --output <file>', 'where to write the trained model, in the test phase')
    .option(
      '--outputs <name>',
      "a tensor for it to compute; repeatable (default: the model's outputs)",
      repeated(String),
    )
    .optionsGroup('Learning:')
    .option(
      '--loss <name|spec>',
      "a tensor, or a loss to attach; repeatable (default: the graph's)",
      repeated(parseLoss),
    )
    .addOption(
      new Option('--optimizer <spec>', 'as in sgd:momentum=0.8')
        .argParser(parseSpec)
        .default({ type: 'sgd' }, 'sgd'),
    )
    .option('--lr <rate>', 'the learning rate (default: 0.01; 0.001 for adam and adamw)', parseAmount)
    .option('--weight-decay <factor>', 'the weight decay (default: 0; 0.01 for adamw)', parseAmount)
    .option('--schedule <spec>', 'how the rate changes (default: constant)', parseSpec)
    .option(
      '--freeze <pattern>',
      'leave the weights that match as they are; repeatable',
      repeated(parsePattern),
    )
    .option('--force-train-phase', 'switch on the batch norms and dropouts of a model made for inference')
    .option('--epochs <count>', 'passes over the data', integer(1), 1)
    .addOption(
      new Option('--steps <count>', 'steps in all, in place of epochs')
        .argParser(integer(1))
        .conflicts('epochs'),
    )
    .option('--batch-size <count>', 'samples in a step, over all workers', integer(1), 32)
    .option('--seed <number>', 'fixes the order of the data and the random masks', integer(0), 0)
    .optionsGroup('Checkpoints:')
    .option('--checkpoint <file>', 'where to keep it (default: OUTPUT.safetensors)')
    .option('--checkpoint-every <steps>', 'how often; also at the end and on Ctrl-C', integer(1), 500)
    .option('--resume [file]', 'go on from the checkpoint')
    .option('--restart', 'replace an existing checkpoint')
    .option('--curve <file>', 'where to draw the loss, as a PNG (default: OUTPUT.loss.png)')
    .optionsGroup('Running:')
    .addOption(deviceOption())
    .option('--device-id <number>', "which GPU (default: the rank's number on its machine)", integer(0))
    .addOption(threadsOption())
    .option('--workers <count>', 'share each batch among this many ranks in one process', integer(1))
    .option('--timeout <seconds>', 'how long a rank waits for the others', integer(1), 300)
    .addOption(jsonOption())
    .addHelpText('after', HELP)
    .action(train);
}
