import { Command } from 'commander';
import { openDataset } from '../../data/node-dataset.js';
import { InputError, quote } from '../../graph/errors.js';
import { writeFileAtomically } from '../../graph/files/node-files.js';
import { Predictor } from '../../training/predictor/node-predictor.js';
import type { Loss } from '../../training/prepare/training-spec.js';
import type { TaskName } from '../../training/tasks/table.js';
import { describeFigures } from '../figures.js';
import { checkWritable, refuseToOverwrite } from '../files.js';
import {
  DATA_HELP,
  deviceOption,
  imagesOption,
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

interface EvalFlags extends PictureFlags, DeviceFlags {
  task?: TaskName;
  loss?: Loss[];
  data: string;
  images?: string;
  detections?: string;
  batchSize?: number;
  json?: boolean;
}

async function evaluate(model: string, flags: EvalFlags): Promise<void> {
  const file = flags.detections;
  const data = await openDataset(flags.data, { images: flags.images });
  if (file !== undefined) {
    if (data.kind !== 'boxes')
      throw new InputError(
        `--detections needs pictures with boxes, and ${quote(flags.data)} is not COCO JSON.`,
      );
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
    .addOption(imagesOption())
    .option('--detections <file>', "write the boxes that were found, in COCO's results format")
    .addOption(taskOption())
    .option('--loss <name|spec>', "as for train (default: the model's, or the task's)", repeated(parseLoss))
    .option('--batch-size <count>', 'samples in one run', integer(1))
    .addOption(deviceOption())
    .addOption(tf32Option())
    .addOption(threadsOption())
    .addOption(jsonOption());
  return addPictureFlags(command).action(evaluate);
}
