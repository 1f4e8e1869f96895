import { attachFunctions, builderFor, isCustomDomain } from '../../../custom-ops/definitions/index.js';
import { attribute } from '../../../graph/attributes.js';
import { copyModel, prune, renameTensors } from '../../../graph/edit.js';
import { InputError } from '../../../graph/errors.js';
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
import { asClause, describeOperator, isSupported } from '../../lowerings/lower-operator.js';
import { writeNotes } from '../../network/notes.js';
import type { Dialect, Operator, Phase, Weights } from '../../network/operator.js';
import { dialectOfOperators } from '../graph-def/dialect.js';
import { cutGraph } from './cut.js';
import { dragonTypeOf, operatorOf, type Clues } from './export.js';
import { Assumed, describeGuesses, type Assumptions } from './guesses.js';
import { NodeLowering } from './lower-nodes.js';
import { atenOperator, bareOperator } from './operators.js';
import { solveShapes } from './search.js';

export interface ExportOptions {
  dialect?: Dialect;
  inputs?: ReadonlyMap<string, Partial<TensorType>>;
  outputs?: readonly string[];
  weights?: Weights;
  assume?: Assumptions;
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
  const exported = inlineFunctions(readModel(bytes), isCustomDomain);
  const isDragons =
    exported.producer === PRODUCER ||
    exported.graph.nodes.some((node) => atenOperator(node) ?? isBareAndSupported(node));
  if (isDragons) nameLastValues(exported.graph);
  const model = copyModel(exported);
  const { graph } = model;
  const outputs = cutGraph(graph, options.inputs ?? new Map(), options.outputs);
  const assumed = new Assumed(options.assume ?? new Map());
  const warnings = isDragons
    ? lowerDragonNodes(model, exported, assumed, options.dialect)
    : upgradeOnly(model);
  assumed.throwIfUnused();
  if (options.phase === 'train')
    warnings.push('An ONNX file keeps its phase. The Trainer trains it as it is.');
  const g = builderFor(graph);
  graph.outputs = [];
  for (const name of outputs) g.output(g.value(name));
  prune(graph, { inputs: true });
  return { model: attachFunctions({ ...model, irVersion: IR_VERSION, producer: undefined }), warnings };
}

function cluesOf({ nodes, inputs, initializers }: Graph, dialect: Dialect): Clues {
  const isFill = ({ opType, name, outputs }: Node): boolean =>
    opType === 'Constant' && (name.startsWith('Fill') || initializers.has(`${outputs[0]}/constant/value`));
  const isDepthwise = (node: Node): boolean =>
    node.opType === 'Conv' &&
    attribute(node, 'group', 'int', 1) > 1 &&
    initializers.get(node.inputs[1])?.dims[1] === 1;
  return {
    dialect,
    types: new Set(nodes.map(dragonTypeOf)),
    hasDepthwiseConvolutions: nodes.some(isDepthwise),
    fills: nodes
      .filter((node) => isFill(node) && attribute(node, 'value', 'tensor'))
      .map(({ outputs }) => outputs[0]),
    image: inputs.find(({ dims }) => dims?.length === 4)?.dims,
    transposes: new Set(),
  };
}

/** `model` is what the user wants of `exported`, whose own sizes and later nodes say most about what was lost. */
function lowerDragonNodes(model: Model, exported: Model, assumed: Assumed, dialect?: Dialect): string[] {
  const opset = model.opsets.get('') ?? OPSET;
  checkOpset(opset);
  model.opsets.set('', OPSET);
  const settings = {
    opset,
    assumed,
    clues: cluesOf(exported.graph, dialect ?? dialectOfExport(model.graph, opset)),
  };
  let solution = solveShapes(exported, settings);
  if (solution.error && model.graph.nodes.length < exported.graph.nodes.length)
    solution = solveShapes(model, settings);
  const { picks, doubts, error } = solution;
  const { nodes } = model.graph;
  const lowering = new NodeLowering({ ...settings, pick: (output) => picks.get(output) });
  try {
    lowering.run(model.graph);
  } catch (cause) {
    if (!(cause instanceof InputError)) throw cause;
    const problem = asClause(cause.message.replace(`${describeOperator(lowering.visited.at(-1)!)}: `, ''));
    lowering.problems.add(lowering.visited.at(-1)!, problem, error && describeGuesses(doubts).join('\n'));
  }
  const unvisited = (node: Node): Operator => operatorOf(node, node.opType);
  lowering.problems.throwIfAny(model.graph.name, [
    ...lowering.visited,
    ...nodes.slice(lowering.visited.length).map(unvisited),
  ]);
  if (error)
    throw new InputError(
      [`${error.message} The export lost an argument on the way.`, ...describeGuesses(doubts)].join('\n'),
    );
  writeNotes(model, lowering.notes);
  const remaining = doubts.filter(({ node }) => lowering.choices.has(node.outputs[0]));
  return [...describeGuesses([...lowering.guesses, ...remaining]), ...lowering.warnings];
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
