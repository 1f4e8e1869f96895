// What a run reads and checks before its first step.
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { readSolver, type Solver } from '../../converters/readers/caffe/solver.js';
import type { Dataset } from '../../data/dataset.js';
import { InputError, quote } from '../../graph/errors.js';
import { sweepDrafts } from '../../graph/files/node-files.js';
import type { TaskOptions } from '../../training/tasks/adapt.js';
import { readTrainingData } from '../data/check.js';
import { checkWritable, readWith, refuseToOverwrite } from '../files.js';
import { readPictureFlags } from '../picture-flags.js';
import { filesOf, type TrainFiles, type TrainFlags } from './settings.js';

export interface Inputs extends TaskOptions {
  data: Dataset;
  validation?: Dataset;
  solver?: Solver;
}

export async function readInputs(flags: TrainFlags, isShown: boolean): Promise<Inputs> {
  const { data, validation } = await readTrainingData(flags, isShown);
  const solver = flags.solver === undefined ? undefined : await readWith(flags.solver, readSolver);
  return { data, validation, solver, ...(await readPictureFlags(flags)) };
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
    await refuseToOverwrite(path, [model, flags.data, flags.val, flags.solver]);
    await checkWritable(path);
    await sweepDrafts(path);
  }
  if (existsSync(files.checkpoint) && !continues(flags, files) && !flags.restart) {
    throw new InputError(
      `The checkpoint ${quote(files.checkpoint)} exists. Add --resume to go on from it, or --restart to replace it.`,
    );
  }
}
