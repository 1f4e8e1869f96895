import { attachFunctions, builderFor, isCustomDomain } from '../../../custom-ops/definitions/index.js';
import { attribute } from '../../../graph/attributes.js';
import { definedNames, prune, renameTensors } from '../../../graph/edit.js';
import { InputError, quote } from '../../../graph/errors.js';
import {
  IR_VERSION,
  OPSET,
  type Graph,
  type Model,
  type Node,
  type TensorType,
} from '../../../graph/model.js';
import { readModel } from '../../../graph/onnx/read.js';
import { inlineFunctions } from '../../../graph/opset/inline.js';
import { checkOpset, upgradeOpset } from '../../../graph/opset/upgrade.js';
import { isSupported } from '../../lowerings/lower-operator.js';
import type { Dialect, Phase, Weights } from '../../network/operator.js';
import { dialectOfOperators } from '../graph-def/dialect.js';
import { lowerNodes } from './lower-nodes.js';
import { atenOperator, bareOperator } from './operators.js';

export interface ExportOptions {
  dialect?: Dialect;
  inputs?: ReadonlyMap<string, Partial<TensorType>>;
  outputs?: readonly string[];
  weights?: Weights;
  phase?: Phase;
}

const PRODUCER = 'onnx-dragon';
const OPSET_OF_2019 = 9;
const GRAPH_NAME_OF_2024 = 'onnx-model';
/** How the 2019 exporter names the later values of an overwritten tensor. */
const VERSIONED = /^(.*)\/Version_\d+$/;

/** Reads an ONNX file into opset 18, with Dragon's operators lowered and its exporters' faults mended. */
export function readExport(bytes: Uint8Array, options: ExportOptions): { model: Model; warnings: string[] } {
  if (options.weights?.size) throw new InputError('An ONNX file holds its own weights. Give no others.');
  const model = inlineFunctions(readModel(bytes), isCustomDomain);
  const { graph } = model;
  const isDragons =
    model.producer === PRODUCER || graph.nodes.some((node) => atenOperator(node) ?? isBareAndSupported(node));
  if (isDragons) nameLastValues(graph);
  describeInputs(graph, options.inputs ?? new Map());
  const outputs = keepOnly(graph, options.outputs ?? graph.outputs.map(({ name }) => name));
  const warnings = isDragons ? lowerDragonNodes(model, options.dialect) : upgradeOnly(model);
  if (options.phase === 'train')
    warnings.push('An ONNX file keeps its phase. The Trainer trains it as it is.');
  const g = builderFor(graph);
  graph.outputs = [];
  for (const name of outputs) g.output(g.value(name));
  prune(graph, { inputs: true });
  return { model: attachFunctions({ ...model, irVersion: IR_VERSION, producer: undefined }), warnings };
}

function lowerDragonNodes({ graph, opsets }: Model, dialect?: Dialect): string[] {
  const opset = opsets.get('') ?? OPSET;
  checkOpset(opset);
  opsets.set('', OPSET);
  return lowerNodes(graph, opset, dialect ?? dialectOfExport(graph, opset));
}

function upgradeOnly(model: Model): string[] {
  upgradeOpset(model);
  return ["The file holds no operator of Dragon's, so only its opset was brought up to date."];
}

function isBareAndSupported(node: Node): boolean {
  return !!bareOperator(node) && isSupported(node.opType, '2019');
}

function dialectOfExport({ name, nodes }: Graph, opset: number): Dialect {
  if (nodes.some(isMarked2019)) return '2019';
  if (opset !== OPSET_OF_2019 || name === GRAPH_NAME_OF_2024) return '2024';
  return dialectOfOperators(nodes.flatMap((node) => atenOperator(node) ?? bareOperator(node) ?? []));
}

function isMarked2019(node: Node): boolean {
  return (
    [...node.inputs, ...node.outputs].some((name) => VERSIONED.test(name) || name.includes('/onnx/')) ||
    (node.opType === 'Gemm' && attribute(node, 'alpha', 'float') === 1)
  );
}

/** The 2019 exporter makes an output the first value of its name, where Dragon gives the last. */
function nameLastValues(graph: Graph): void {
  const written = graph.nodes.flatMap(({ outputs }) => outputs);
  const lastValues = new Map(written.map((name) => [VERSIONED.exec(name)?.[1], name]));
  const swaps = new Map<string, string>();
  const { outputs } = graph;
  for (const { name } of outputs) {
    const last = lastValues.get(name);
    if (last) swaps.set(name, last).set(last, name);
  }
  renameTensors(graph, swaps);
  graph.outputs = outputs;
}

function describeInputs(graph: Graph, given: NonNullable<ExportOptions['inputs']>): void {
  const names = graph.inputs.map(({ name }) => name);
  const unknown = [...given.keys()].find((name) => !names.includes(name));
  if (unknown !== undefined) {
    throw new InputError(
      `The graph has no input ${quote(unknown)}. Its inputs are ${names.map(quote).join(', ')}.`,
    );
  }
  if (given.size === 0) return;
  graph.inputs = graph.inputs.map(({ name, type, dims }) => ({
    name,
    type: given.get(name)?.type ?? type,
    dims: given.get(name)?.dims ?? dims,
  }));
  // The sizes that the file declares followed from the inputs that it was exported with.
  graph.valueInfo = [];
  graph.outputs = graph.outputs.map(({ name, type }) => ({ name, type }));
}

/** Drops the nodes that `outputs` do not need, so that they need not be supported. */
function keepOnly(graph: Graph, outputs: readonly string[]): Set<string> {
  const defined = new Set(definedNames(graph));
  const unknown = outputs.find((name) => !defined.has(name));
  if (unknown !== undefined) throw new InputError(`No node computes the output ${quote(unknown)}.`);
  if (outputs.length === 0) throw new InputError('The list of outputs is empty.');
  const declared = graph.outputs;
  graph.outputs = outputs.map((name) => ({ name, type: 'float32' }));
  prune(graph);
  graph.outputs = declared;
  return new Set(outputs);
}
