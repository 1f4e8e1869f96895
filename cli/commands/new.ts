import type { SingleBar } from 'cli-progress';
import { Argument, Command, InvalidArgumentError } from 'commander';
import { join } from 'node:path';
import { createModel } from '../../convert.js';
import type { PretrainedBackbone } from '../../converters/pretrained/backbone.js';
import { MODEL_KINDS, type ModelKind } from '../../converters/pretrained/create.js';
import { WEIGHTS_FILE } from '../../converters/pretrained/hub/hub.js';
import { openBackbone } from '../../converters/pretrained/hub/node-hub.js';
import { InputError, messageOf } from '../../graph/errors.js';
import { writeFileAtomically } from '../../graph/files/node-files.js';
import { readYaml } from '../../graph/files/yaml.js';
import { checkWritable, refuseToOverwrite } from '../files.js';
import { integer, jsonOption, repeated } from '../options.js';
import { parsePositives, parseSize, readPictureFlags, type PictureFlags } from '../picture-flags.js';
import { note, print } from '../print.js';
import { progressBar } from '../progress-bar.js';

interface NewFlags extends PictureFlags {
  backbone: string;
  output: string;
  set?: [string, unknown][];
  seed?: number;
  json?: boolean;
}

function parseSetting(text: string): [string, unknown] {
  const [, key, value] = /^([\w.]+)=(.+)$/s.exec(text) ?? [];
  if (!key) throw new InvalidArgumentError('Write it as FPN.DIM=128 or "TEST.SCALES=[512]".');
  try {
    return [key, readYaml(value)];
  } catch (error) {
    throw new InvalidArgumentError(messageOf(error));
  }
}

async function openWithProgress(source: string): Promise<PretrainedBackbone> {
  let bar: SingleBar | undefined;
  const megabytes = (bytes: number): number => Math.ceil(bytes / 1e6);
  try {
    return await openBackbone(source, {
      onProgress({ loaded, total = loaded }) {
        if (!bar) {
          note(`Downloading ${source}, once.`);
          (bar = progressBar('MB')).start(megabytes(total), 0);
        }
        bar.setTotal(megabytes(total));
        bar.update(megabytes(loaded));
      },
    });
  } finally {
    bar?.stop();
  }
}

async function createAndWrite(kind: ModelKind, flags: NewFlags): Promise<void> {
  const { output, seed } = flags;
  await refuseToOverwrite(output, [flags.backbone, join(flags.backbone, WEIGHTS_FILE), flags.classes]);
  const { pictures, classes } = await readPictureFlags(flags);
  if (pictures.meanPicture) throw new InputError('--mean must be numbers here, such as 0.485,0.456,0.406.');
  await checkWritable(output);
  const { model, report, backbone, values } = createModel(kind, {
    backbone: await openWithProgress(flags.backbone),
    settings: Object.fromEntries(flags.set ?? []),
    pictures,
    classes,
    seed,
  });
  await writeFileAtomically(output, model);
  const [pretrained, fresh] = [values.pretrained, values.fresh].map((count) => count.toLocaleString('en-US'));
  print(flags.json, { ...report, kind, backbone, values, files: [output] }, [
    `A ${kind} on a ${backbone}, with ${pretrained} pretrained values${values.fresh ? ` and ${fresh} random ones` : ''}.`,
    report.pictures!,
    ...report.warnings,
    `Wrote ${output}. Next: dragon-onnx train ${/\s/.test(output) ? `"${output}"` : output} --data FOLDER -o tuned.onnx`,
  ]);
}

export function newCommand(): Command {
  return new Command('new')
    .description('make a classifier or a detector to train, from pretrained weights')
    .addArgument(new Argument('<kind>', 'what to make').choices(MODEL_KINDS))
    .requiredOption(
      '--backbone <name|file>',
      "a ResNet or MobileNet: a hub name such as timm/resnet18.a1_in1k, or timm's or torchvision's .safetensors",
    )
    .requiredOption('-o, --output <file>', 'the ONNX file to write')
    .option(
      '--classes <file|count>',
      'a text file with a name on each line, or how many there are (default: train takes those of its data)',
    )
    .option(
      '--set <KEY=VALUE>',
      "a key of a detector's SeetaDet config, as in FPN.DIM=128; repeatable",
      repeated(parseSetting),
    )
    .option('--seed <number>', 'of the random weights (default: 0)', integer(0))
    .addOption(jsonOption())
    .optionsGroup("Pictures (default: as the backbone's config says):")
    .option('--size <HEIGHTxWIDTH>', 'what the model is given', parseSize)
    .option('--resize <side>', 'first scale the shorter side to this', integer(1))
    .option('--mean <numbers>', 'of red, green and blue from 0 to 1, as the backbone was trained')
    .option('--deviation <numbers>', 'likewise', parsePositives)
    .action(createAndWrite);
}
