import { stateInputs } from '../data/pictures/preprocessing.js';
import { InputError, printable, quote } from '../graph/errors.js';
import { checkLimit } from '../graph/files/limits.js';
import { SWITCHED_OFF } from '../graph/metadata/phase.js';
import { CLASSES } from '../graph/metadata/pictures.js';
import type { Model } from '../graph/model.js';
import { writeModelOfAnySize, type WrittenModel } from '../graph/onnx/external-data.js';
import { writeModel } from '../graph/onnx/write.js';
import { asBytes, readOptions, type ConvertOptions, type Settings } from './convert-options.js';
import { DragonGraph } from './dragon-graph/dragon-graph.js';
import { lowerNetwork } from './network/lower-network.js';
import type { Network, Weights } from './network/operator.js';
import { readSource, type NetworkSource } from './readers/index.js';
import { makeReport, type ConversionReport, type ReportFacts } from './report.js';

export type { ConvertOptions } from './convert-options.js';

export interface Conversion extends WrittenModel {
  report: ConversionReport;
}

interface Translation {
  model: Model;
  facts: ReportFacts;
}

function translateNetwork({ format, network, weights }: NetworkSource, settings: Settings): Translation {
  if (settings.assume.size > 0)
    throw new InputError(
      'Only an ONNX export loses arguments, and this graph has its own. Leave --assume out.',
    );
  const { model, phase, nodes, warnings } = lowerNetwork(network, weights, settings);
  if (network.classes) CLASSES.write(model, { names: network.classes });
  const operators = Array.from(nodes, ([{ type }, made]) => [type, made] as const);
  const off =
    phase === 'test'
      ? [...new Set(operators.map(([type]) => type).filter((type) => /BatchNorm|^Drop/.test(type)))]
      : [];
  if (off.length > 0) SWITCHED_OFF.write(model, { operators: off });
  if (off.length > 0 && settings.fillSeed !== undefined && settings.phase === undefined)
    warnings.push(
      `This is the test phase, with its ${off.join(' and ')} switched off. To train the net, add --phase train.`,
    );
  const dialect = format === 'GraphDef' ? network.dialect : undefined;
  return { model, facts: { format, dialect, phase, operators, warnings, weightNames: weights.keys() } };
}

/** An ONNX file has no operators but its nodes. */
function describeExport(model: Model, warnings: string[]): Translation {
  const operators = model.graph.nodes
    .filter(({ opType }) => opType !== 'Constant')
    .map((node) => [node.opType, [node]] as const);
  return { model, facts: { format: 'ONNX', phase: 'test', operators, warnings, weightNames: [] } };
}

function translate(graph: unknown, settings: Settings): Translation {
  if (graph instanceof DragonGraph) {
    const weights = new Map([...graph.weights, ...settings.weights]);
    return translateNetwork(
      { kind: 'network', format: 'GraphDef', network: graph.network, weights },
      settings,
    );
  }
  const content = typeof graph === 'string' ? graph : asBytes(graph);
  if (content === undefined)
    throw new InputError("The graph must be a file's bytes, its text, or a DragonGraph.");
  const source = readSource(content, settings);
  return source.kind === 'network'
    ? translateNetwork(source, settings)
    : describeExport(source.model, source.warnings);
}

/** onnxruntime takes an input or output of unknown rank, but ONNX's checker does not. */
function checkerWarnings({ graph }: Model): string[] {
  const [inputs, outputs] = [graph.inputs, graph.outputs].map((list) => list.filter(({ dims }) => !dims));
  const unranked = (inputs.length > 0 ? inputs : outputs).map(({ name }) => quote(name)).join(', ');
  if (!unranked) return [];
  const flags = (inputs.length > 0 ? inputs : graph.inputs).map(
    ({ name, type }) => `--input ${printable(name)}=${type}:DIMS`,
  );
  return [
    `Nothing shows the rank of ${unranked}, so ONNX's checker will refuse the file, though onnxruntime runs it. ` +
      `Give ${flags.join(' ')}, with sizes such as ${inputs.length > 0 ? 'N,3,H,W' : '1,3,224,224'}.`,
  ];
}

/** `finish` may add to the model before it is written. */
export function convert(
  graph: Uint8Array | ArrayBuffer | string | DragonGraph,
  options: ConvertOptions = {},
  finish?: (model: Model) => void,
): Conversion {
  const settings = readOptions(options);
  const { model, facts } = translate(graph, settings);
  for (const { dims = [] } of model.graph.inputs) checkLimit('rank', dims.length);
  stateInputs(model, options);
  finish?.(model);
  facts.warnings.push(...checkerWarnings(model));
  return { ...writeModelOfAnySize(model, settings.externalDataPath), report: makeReport(model, facts) };
}

/** For a network that was made of SeetaDet's parts, and read from no file. */
export function convertNetwork(
  network: Network,
  weights: Weights,
  finish: (model: Model) => void,
): Pick<Conversion, 'model' | 'report'> {
  const { model, facts } = translateNetwork(
    { kind: 'network', format: 'SeetaDet', network, weights },
    readOptions({}),
  );
  finish(model);
  return { model: writeModel(model), report: makeReport(model, facts) };
}
