import { Command } from 'commander';
import { InputError } from '../../graph/errors.js';
import { checkWritable, refuseToOverwrite } from '../files.js';
import {
  deviceOption,
  integer,
  jsonOption,
  parseAmount,
  repeated,
  taskOption,
  tf32Option,
  threadsOption,
} from '../options.js';
import { addPictureFlags, readPictureFlags } from '../picture-flags.js';
import { parseFeedFile, type FeedFile } from '../run/feeds.js';
import { writes, type RunFlags } from '../run/flags.js';
import { readSubject } from '../run/model.js';
import { picturesIn, runPictures } from '../run/pictures.js';
import { runTensors } from '../run/tensors.js';
import { expandWildcards } from '../run/wildcards.js';

async function run(path: string, data: FeedFile[] = [], flags: RunFlags): Promise<void> {
  const files = [...data, ...(flags.input ?? [])].flatMap(expandWildcards);
  if (flags.output) {
    await refuseToOverwrite(flags.output, [path, ...files.map((file) => file.path)]);
    await checkWritable(flags.output);
  }
  const subject = await readSubject(path, { ...(await readPictureFlags(flags)), task: flags.task });
  const opened = await Promise.all(files.map(picturesIn));
  const [pictures, arrays] = [opened.flatMap((found) => found ?? []), files.filter((_, i) => !opened[i])];
  const wantsTensors = arrays.length > 0 || flags.fetch || writes(flags, 'npy') || writes(flags, 'npz');
  if (pictures.length > 0 && !wantsTensors && subject.predicts) return runPictures(subject, pictures, flags);
  if (flags.draw === undefined && flags.threshold === undefined)
    return runTensors(subject, arrays, pictures, flags);
  throw new InputError(
    '--draw and --threshold need pictures alone, and a model that gives classes, boxes or masks. Say what it is for with --task.',
  );
}

export function runCommand(): Command {
  const command = new Command('run')
    .description('run an ONNX model on pictures or arrays')
    .argument('<model>', 'an ONNX file')
    .argument(
      '[data...]',
      'a picture, a folder of them, a pattern such as *.png, an .npz file, NAME=FILE.npy, or FILE.npy for the only input',
      repeated(parseFeedFile),
    )
    .option('-i, --input <data>', 'the same as a data argument', repeated(parseFeedFile))
    .option('-o, --output <file>', 'write the results as .json or .npz, or one result as .npy')
    .addOption(taskOption())
    .option('--fetch <name>', 'compute this output only; may be repeated', repeated(String))
    .option('--draw <path>', 'write the picture with its classes, boxes or masks; a folder, for several')
    .option('--threshold <score>', 'the least score to show (default: 0.3 for boxes)', parseAmount)
    .option('--top <count>', 'the most classes or boxes to show for a picture', integer(1))
    .option('--batch-size <count>', 'samples in one run (default: by their size)', integer(1))
    .option('--seed <number>', 'for a model with random operators', integer(0), 0)
    .addOption(deviceOption())
    .addOption(tf32Option())
    .addOption(threadsOption())
    .addOption(jsonOption());
  return addPictureFlags(command).action(run);
}
