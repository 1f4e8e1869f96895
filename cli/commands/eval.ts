import { Command } from 'commander';
import { InputError, quote } from '../../graph/errors.js';
import { writeFileAtomically } from '../../graph/files/node-files.js';
import { Predictor } from '../../training/predictor/node-predictor.js';
import type { Loss } from '../../training/prepare/training-spec.js';
import type { TaskName } from '../../training/tasks/table.js';
import { readEvaluationData } from '../data/check.js';
import { addDataFlags, DATA_HELP, type DataFlags } from '../data/flags.js';
import { describeFigures } from '../figures.js';
import { checkWritable, refuseToOverwrite } from '../files.js';
import {
  deviceOption,
  integer,
  jsonOption,
  sessionOptionsOf,
  repeated,
  taskOption,
  tf32Option,
  threadsOption,
  type DeviceFlags,
} from '../options.js';
import { addPictureFlags, readPictureFlags, type PictureFlags } from '../picture-flags.js';
import { note, print } from '../print.js';
import { parseLoss } from '../train/settings.js';

interface EvalFlags extends DataFlags, PictureFlags, DeviceFlags {
  task?: TaskName;
  loss?: Loss[];
  data: string;
  detections?: string;
  batchSize?: number;
  json?: boolean;
}

async function evaluate(model: string, flags: EvalFlags): Promise<void> {
  const file = flags.detections;
  const data = await readEvaluationData(flags);
  if (file !== undefined) {
    if (data.kind !== 'boxes')
      throw new InputError(`--detections needs pictures with boxes, and ${quote(flags.data)} has none.`);
    await refuseToOverwrite(file, [model, flags.data]);
    await checkWritable(file);
  }
  const predictor = await Predictor.create(model, {
    ...(await readPictureFlags(flags)),
    task: flags.task,
    ...sessionOptionsOf(flags),
  });
  try {
    const { detections, ...figures } = await predictor.score(data, {
      batchSize: flags.batchSize,
      loss: flags.loss,
      onNote: note,
    });
    if (file) await writeFileAtomically(file, JSON.stringify(detections));
    print(flags.json, { ...figures, file }, [
      ...describeFigures(figures),
      ...(file ? ['', `Wrote ${file}`] : []),
    ]);
  } finally {
    await predictor.release();
  }
}

export function evalCommand(): Command {
  const command = new Command('eval')
    .description("measure a model's loss and metrics over every sample")
    .argument('<model>', 'an ONNX file')
    .requiredOption('--data <path>', DATA_HELP)
    .option('--detections <file>', "write the boxes that were found, in COCO's results format")
    .addOption(taskOption())
    .option('--loss <name|spec>', "as for train (default: the model's, or the task's)", repeated(parseLoss))
    .option('--batch-size <count>', 'samples in one run', integer(1))
    .addOption(deviceOption())
    .addOption(tf32Option())
    .addOption(threadsOption())
    .addOption(jsonOption());
  return addPictureFlags(addDataFlags(command, 'the validation split')).action(evaluate);
}
