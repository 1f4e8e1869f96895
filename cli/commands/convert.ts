import { Command, InvalidArgumentError, Option } from 'commander';
import { basename, dirname, join } from 'node:path';
import { convert, type Conversion, type ConvertOptions } from '../../converters/convert.js';
import { parseInputSpec } from '../../converters/network/input-spec.js';
import { readWeights } from '../../converters/readers/index.js';
import { formatReport } from '../../converters/report.js';
import { messageOf } from '../../graph/errors.js';
import type { TensorType } from '../../graph/model.js';
import { readFileBytes, writeFilesAtomically } from '../../graph/files/node-files.js';
import { inFile, refuseToOverwrite } from '../files.js';
import { integer, jsonOption, repeated } from '../options.js';
import { print } from '../print.js';

interface ConvertFlags extends Pick<ConvertOptions, 'outputs' | 'phase' | 'dialect'> {
  output: string;
  weights?: string;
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

async function convertFiles(graphPath: string, flags: ConvertFlags): Promise<Conversion> {
  const { outputs, phase, dialect, initialize } = flags;
  const graph = await readFileBytes(graphPath);
  const weights = flags.weights === undefined ? undefined : await readFileBytes(flags.weights);
  const options: ConvertOptions = {
    weights,
    outputs,
    phase,
    dialect,
    inputs: new Map(flags.input),
    initialize: typeof initialize === 'number' ? { seed: initialize } : initialize,
    externalDataPath: `${basename(flags.output)}.data`,
  };
  try {
    return inFile(graphPath, () => convert(graph, options));
  } catch (error) {
    // Where the weights alone cannot be read, theirs is the file to name.
    if (weights) inFile(flags.weights!, () => readWeights(weights));
    throw error;
  }
}

async function convertAndWrite(graphPath: string, flags: ConvertFlags): Promise<void> {
  await refuseToOverwrite(flags.output, [graphPath, flags.weights]);
  const { model, externalData = [], report } = await convertFiles(graphPath, flags);
  const beside = externalData.map(({ path, data }) => [join(dirname(flags.output), path), data] as const);
  const files = new Map([...beside, [flags.output, model]]);
  await writeFilesAtomically(files);
  const written = [...files.keys()];
  print(flags.json, { ...report, files: written }, [formatReport(report), '', `Wrote ${written.join(', ')}`]);
}

export function convertCommand(): Command {
  return new Command('convert')
    .description('convert a Dragon or Caffe model to one ONNX file')
    .argument('<graph>', "a GraphDef in text or binary, a .prototxt, or Dragon's own ONNX export")
    .requiredOption('-o, --output <file>', 'the ONNX file to write')
    .option('-w, --weights <file>', 'a pickle, .caffemodel, .npz or safetensors file')
    .option('--input <NAME=TYPE:DIMS>', 'as in data=float32:N,3,224,224; repeatable', repeated(parseInput))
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
    .option('--initialize [seed]', "make missing weights with a Caffe net's fillers", integer(0))
    .addOption(jsonOption())
    .action(convertAndWrite);
}
