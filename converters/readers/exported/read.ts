import { attachFunctions, builderFor, isCustomDomain } from '../../../custom-ops/definitions/index.js';
import { attribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { definedNames, prune, renameTensors } from '../../../graph/edit.js';
import { InputError } from '../../../graph/errors.js';
import { IR_VERSION, OPSET, type Graph, type Model, type Node } from '../../../graph/model.js';
import { inlineFunctions } from '../../../graph/opset/inline.js';
import { checkOpset, upgradeNode, upgradeOpset } from '../../../graph/opset/upgrade.js';
import { readModel } from '../../../graph/read.js';
import { checkOperator, describeOperator, isSupported, lowerOperator } from '../../lower-operator.js';
import { findLowering } from '../../lowerings/index.js';
import type { Dialect, Operator } from '../../operator.js';
import { Problems } from '../../problems.js';
import { dialectOfOperators, markedDialect } from '../graph-def/dialect.js';
import { atenOperator, bareOperator, restoreChannelAxis, TRANSLATIONS, type Export } from './operators.js';
import { REPAIRS } from './repairs.js';

export interface ExportOptions {
  dialect?: Dialect;
  /** Only the nodes that these need are read. */
  outputs?: readonly string[];
}

const PRODUCER = 'onnx-dragon';
const ADVICE =
  "Dragon's exporter loses operators and arguments. Convert the GraphDef and weights if you have them.";
const OPSET_OF_2019 = 9;
const GRAPH_NAME_OF_2024 = 'onnx-model';
/** How the 2019 exporter names the later values of an overwritten tensor. */
const VERSIONED = /^(.*)\/Version_\d+$/;

/** Reads an ONNX file into opset 18, with Dragon's operators lowered and its exporters' faults mended. */
export function readExport(bytes: Uint8Array, options: ExportOptions): { model: Model; warnings: string[] } {
  const model = inlineFunctions(readModel(bytes), isCustomDomain);
  const { graph } = model;
  const isDragons = (node: Node): boolean => !!atenOperator(node) || isBareAndSupported(node);
  if (model.producer !== PRODUCER && !graph.nodes.some(isDragons)) {
    const warnings = ["The file holds no operator of Dragon's, so only its opset was brought up to date."];
    return { model: attachFunctions(upgradeOpset(model)), warnings };
  }
  const opset = model.opsets.get('') ?? OPSET;
  checkOpset(opset);
  const dialect = options.dialect ?? dialectOfExport(graph, opset);
  nameLastValues(graph);
  if (options.outputs) keepOnly(graph, options.outputs);
  const warnings = new Rewriter(graph, opset, dialect).run();
  model.opsets.set('', OPSET);
  return { model: attachFunctions({ ...model, irVersion: IR_VERSION, producer: undefined }), warnings };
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

function keepOnly(graph: Graph, outputs: readonly string[]): void {
  const defined = new Set(definedNames(graph));
  // A wrong name is reported later, with the names of the whole graph.
  if (!outputs.every((name) => defined.has(name))) return;
  const declared = graph.outputs;
  graph.outputs = outputs.map((name) => ({ name, type: 'float32' }));
  prune(graph);
  graph.outputs = declared.filter(({ name }) => outputs.includes(name));
}

/** Builds the graph again in place, node by node, so that each sees the shapes of those before it. */
class Rewriter {
  private readonly g: GraphBuilder;
  private readonly nodes: Node[];
  private readonly operators: Operator[] = [];
  private readonly problems = new Problems();
  private readonly warnings: string[] = [];
  /** The outputs of operators that could not be lowered, and all that depends on them. */
  private readonly lost = new Set<string>();

  constructor(
    graph: Graph,
    private readonly opset: number,
    private readonly dialect: Dialect,
  ) {
    const taken = definedNames(graph);
    this.nodes = graph.nodes.splice(0);
    this.g = builderFor(graph);
    this.g.names.reserve(taken);
  }

  run(): string[] {
    for (const node of this.nodes) this.rewrite(node);
    this.problems.throwIfAny(this.g.graph.name, this.operators);
    return this.warnings;
  }

  private rewrite(node: Node): void {
    const context = this.contextOf(node);
    const operator = this.operatorOf(node, context);
    const isSound = !operator || this.check(operator);
    if (!isSound || node.inputs.some((name) => this.lost.has(name))) {
      for (const name of node.outputs) if (name) this.lost.add(name);
    } else if (operator) {
      this.lower(operator);
    } else {
      upgradeNode(this.g, node, REPAIRS.get(node.opType)?.(node, context, this.g) ?? this.opset);
    }
  }

  private contextOf({ name, opType, outputs }: Node): Export {
    const label = describeOperator({ name, type: opType, inputs: [], outputs, args: new Map() });
    return {
      dialect: this.dialect,
      dimsOf: (tensor) => (this.g.has(tensor) ? this.g.value(tensor).dims : undefined),
      warn: (message) => this.warnings.push(`${label}: ${message}.`),
    };
  }

  private operatorOf(node: Node, context: Export): Operator | undefined {
    const aten = atenOperator(node);
    if (aten) restoreChannelAxis(aten, context);
    const bare = aten ? undefined : bareOperator(node, this.dialect);
    const lostArguments = Object.keys((bare && findLowering(bare.type, this.dialect)?.args) ?? {});
    if (lostArguments.length > 0) {
      context.warn(`the export lost its arguments, so defaults are assumed for ${lostArguments.join(', ')}`);
    }
    return aten ?? bare ?? (node.domain ? undefined : TRANSLATIONS.get(node.opType)?.(node, context));
  }

  private dialectOf(operator: Operator): Dialect {
    return markedDialect(operator) ?? this.dialect;
  }

  private check(operator: Operator): boolean {
    this.operators.push(operator);
    const { problems } = checkOperator(operator, this.dialectOf(operator));
    for (const problem of problems) this.problems.add(operator, problem, ADVICE);
    return problems.length === 0;
  }

  private lower(operator: Operator): void {
    const { g } = this;
    const results = lowerOperator(g, operator, {
      dialect: this.dialectOf(operator),
      tensor: (name) => g.value(name),
      warn: (message) => this.warnings.push(message),
    });
    operator.outputs.forEach((name, i) => {
      if (g.has(name))
        throw new InputError(`${describeOperator(operator)} writes a tensor that exists already.`);
      if (name) g.op('Identity', [results[i]], {}, { outputs: [name] });
    });
  }
}
