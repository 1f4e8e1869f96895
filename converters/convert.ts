import { InputError } from '../graph/errors.js';
import { writeModelOfAnySize, type WrittenModel } from '../graph/onnx/external-data.js';
import type { Model } from '../graph/model.js';
import { asBytes, readOptions, type ConvertOptions, type Settings } from './convert-options.js';
import { DragonGraph } from './dragon-graph/dragon-graph.js';
import { lowerNetwork } from './network/lower-network.js';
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
  const { model, phase, nodes, warnings } = lowerNetwork(network, weights, settings);
  const operators = Array.from(nodes, ([{ type }, made]) => [type, made] as const);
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

/**
 * Converts a Dragon model to one ONNX file.
 * @param graph A GraphDef of either release, a Caffe net or an ONNX file that Dragon exported, told apart by content.
 * @throws InputError, which lists every problem that it finds, by operator.
 */
export function convert(
  graph: Uint8Array | ArrayBuffer | string | DragonGraph,
  options: ConvertOptions = {},
): Conversion {
  const settings = readOptions(options);
  const { model, facts } = translate(graph, settings);
  return { ...writeModelOfAnySize(model, settings.externalDataPath), report: makeReport(model, facts) };
}
