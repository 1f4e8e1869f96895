import { existsSync } from 'node:fs';
import { access, constants, stat } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { InputError, quote } from '../../graph/errors.js';
import type { TrainerOptions } from '../../training/trainer/node-trainer.js';
import { refuseToOverwrite } from '../files.js';
import { stepsPerEpoch, type Dataset, type Order } from './dataset.js';
import { filesOf, trainerOptionsOf, type TrainFiles, type TrainFlags } from './settings.js';

export interface Plan {
  dataset: Dataset;
  order: Order;
  totalSteps: number;
  options: TrainerOptions;
}

export function planRun(flags: TrainFlags, dataset: Dataset, ranks: number): Plan {
  const order = {
    samples: dataset.samples,
    batchSize: Math.min(flags.batchSize, dataset.samples),
    seed: flags.seed,
  };
  if (order.batchSize < ranks) {
    throw new InputError(`A batch of ${order.batchSize} samples cannot be shared among ${ranks} ranks.`);
  }
  const totalSteps = flags.steps ?? flags.epochs * stepsPerEpoch(order);
  return { dataset, order, totalSteps, options: trainerOptionsOf(flags, totalSteps) };
}

async function checkWritable(path: string): Promise<void> {
  if ((await stat(path).catch(() => undefined))?.isDirectory()) {
    throw new InputError(`Cannot write ${quote(path)}: it is a folder.`);
  }
  await access(dirname(path), constants.W_OK).catch(() => {
    throw new InputError(`Cannot write ${quote(path)}: its folder is missing or read-only.`);
  });
}

function continues({ resume }: TrainFlags, { checkpoint }: TrainFiles): boolean {
  return resume === true || (resume !== undefined && resolve(resume) === resolve(checkpoint));
}

/** Finds out now what would otherwise fail, or destroy something, after hours of training. */
export async function checkFiles(model: string, flags: TrainFlags): Promise<void> {
  const files = filesOf(flags);
  const paths: string[] = Object.values(files);
  if (new Set(paths.map((path) => resolve(path))).size < paths.length) {
    throw new InputError('The output, the checkpoint and the curve need three different paths.');
  }
  for (const path of paths) {
    await refuseToOverwrite(path, [model, flags.data]);
    await checkWritable(path);
  }
  if (existsSync(files.checkpoint) && !continues(flags, files) && !flags.restart) {
    throw new InputError(
      `The checkpoint ${quote(files.checkpoint)} exists. Add --resume to go on from it, or --restart to replace it.`,
    );
  }
}
