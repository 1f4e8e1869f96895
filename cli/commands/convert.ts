import { Command, InvalidArgumentError, Option } from 'commander';
import { basename, dirname, join } from 'node:path';
import { convert, type ConvertOptions } from '../../convert.js';
import { mergeWeights } from '../../converters/convert-options.js';
import type { Conversion } from '../../converters/convert.js';
import { parseInputSpec } from '../../converters/network/inputs/input-spec.js';
import type { ArgumentValue, Weights } from '../../converters/network/operator.js';
import { readWeights } from '../../converters/readers/index.js';
import { formatReport } from '../../converters/report.js';
import { inFile, messageOf, quote } from '../../graph/errors.js';
import { readFileBytes, writeFilesAtomically } from '../../graph/files/node-files.js';
import type { TensorType } from '../../graph/model.js';
import { checkWritable, readWith, refuseToOverwrite } from '../files.js';
import { integer, jsonOption, repeated, taskOption } from '../options.js';
import { addPictureFlags, readPictureFlags, type PictureFlags } from '../picture-flags.js';
import { print } from '../print.js';

interface ConvertFlags
  extends PictureFlags, Pick<ConvertOptions, 'outputs' | 'phase' | 'dialect' | 'caffe' | 'task'> {
  output: string;
  weights?: string[];
  assume?: Assumption[];
  input?: [string, TensorType][];
  initialize?: true | number;
  json?: boolean;
}

function parseInput(text: string): [string, TensorType] {
  try {
    return parseInputSpec(text);
  } catch (error) {
    throw new InvalidArgumentError(messageOf(error));
  }
}

type Assumption = [node: string, argument: string, value: ArgumentValue];

function parseAssumption(text: string): Assumption {
  const [, node, argument, value] = /^(.+)\.(\w+)=(.*)$/s.exec(text) ?? [];
  if (!node) throw new InvalidArgumentError('Write it as Relu.max_value=6 or DenseDecoder.strides=8,16,32.');
  const items = value === '' ? [] : value.split(',').map((item) => item.trim());
  const numbers = items.map((item) => (item === 'true' ? 1 : item === 'false' ? 0 : Number(item || NaN)));
  const list = numbers.some(Number.isNaN) ? items : numbers;
  return [node, argument, list.length === 1 ? list[0] : list];
}

async function readWeightFiles(paths: readonly string[]): Promise<Weights> {
  const files: [string, Weights][] = [];
  for (const path of paths) files.push([quote(path), await readWith(path, readWeights)]);
  return mergeWeights(files);
}

async function convertFiles(graphPath: string, flags: ConvertFlags): Promise<Conversion> {
  const { outputs, phase, dialect, caffe, initialize } = flags;
  const graph = await readFileBytes(graphPath);
  const assume: Record<string, Record<string, ArgumentValue>> = Object.create(null);
  for (const [node, argument, value] of flags.assume ?? [])
    assume[node] = { ...assume[node], [argument]: value };
  const options: ConvertOptions = {
    weights: await readWeightFiles(flags.weights ?? []),
    ...(await readPictureFlags(flags)),
    task: flags.task,
    assume,
    outputs,
    phase,
    dialect,
    caffe,
    inputs: new Map(flags.input),
    initialize: typeof initialize === 'number' ? { seed: initialize } : initialize,
    externalDataPath: `${basename(flags.output)}.data`,
  };
  return inFile(graphPath, () => convert(graph, options));
}

async function convertAndWrite(graphPath: string, flags: ConvertFlags): Promise<void> {
  await refuseToOverwrite(flags.output, [graphPath, ...(flags.weights ?? [])]);
  const { model, externalData = [], report } = await convertFiles(graphPath, flags);
  const beside = externalData.map(({ path, data }) => [join(dirname(flags.output), path), data] as const);
  const files = new Map([...beside, [flags.output, model]]);
  await checkWritable(flags.output);
  await writeFilesAtomically(files);
  const written = [...files.keys()];
  print(flags.json, { ...report, files: written }, [formatReport(report), '', `Wrote ${written.join(', ')}`]);
}

export function convertCommand(): Command {
  const command = new Command('convert')
    .description('convert a SeetaDet, Dragon or Caffe model to one ONNX file')
    .argument(
      '<graph>',
      "a SeetaDet config, a GraphDef in text or binary, a .prototxt, or Dragon's own ONNX export",
    )
    .requiredOption('-o, --output <file>', 'the ONNX file to write')
    .option(
      '-w, --weights <file>',
      'a pickle, .caffemodel, .npz or safetensors file; repeatable',
      repeated(String),
    )
    .option(
      '--input <NAME=TYPE:DIMS>',
      'as in data=float32:N,3,224,224; an inner tensor cuts the graph there; repeatable',
      repeated(parseInput),
    )
    .option(
      '--outputs <name>',
      "a tensor to compute; repeatable (default: the graph's outputs)",
      repeated(String),
    )
    .addOption(
      new Option('--phase <phase>', "default: the graph's; test for Caffe").choices(['train', 'test']),
    )
    .addOption(
      new Option('--dialect <release>', 'for a GraphDef that does not show its release').choices([
        '2019',
        '2024',
      ]),
    )
    .addOption(
      new Option(
        '--caffe <flavour>',
        'whose defaults a .prototxt has (default: told from the files, else bvlc)',
      ).choices(['bvlc', 'dragon']),
    )
    .option(
      '--assume <NODE.ARGUMENT=VALUE>',
      'an argument that an ONNX export lost, as in Relu.max_value=6; repeatable',
      repeated(parseAssumption),
    )
    .option('--initialize [seed]', "make missing weights with a Caffe net's fillers", integer(0))
    .addOption(taskOption())
    .addOption(jsonOption());
  return addPictureFlags(command).action(convertAndWrite);
}
