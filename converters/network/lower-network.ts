import { attachFunctions, builderFor } from '../../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../../graph/builder.js';
import { emptyGraph, modelOf, prune, renameTensors } from '../../graph/edit.js';
import { InputError, printable, quote } from '../../graph/errors.js';
import { DETECTOR_TRAINING } from '../../graph/metadata/detector-training.js';
import { nextName, RANDOM_STATE, recordTrainingInfo } from '../../graph/metadata/training-info.js';
import type { Model, Node } from '../../graph/model.js';
import type { DataType } from '../../graph/tensor/data-type.js';
import {
  asClause,
  checkOperator,
  describeOperator,
  emitOperator,
  type CheckedOperator,
} from '../lowerings/lower-operator.js';
import { UndescribedInputError } from '../lowerings/context.js';
import { cutNetwork } from './cut.js';
import { lastWriters, operatorsFor, readsOf, withImplicitInputs, writesOf } from './dataflow.js';
import {
  howToDescribe,
  inferHints,
  mergeHints,
  withOwnLabels,
  type InputDescription,
} from './inputs/input-types.js';
import { resolveSources, type Sources } from './inputs/inputs-and-weights.js';
import { emptyNotes, writeNotes } from './notes.js';
import type { Network, Operator, Phase, Weights } from './operator.js';
import { chooseOutputs } from './outputs.js';
import { Problems } from './problems.js';
import { trainingInfoOf } from './trainables.js';
import { Workspace } from './workspace.js';

export interface LowerOptions {
  inputs?: ReadonlyMap<string, InputDescription>;
  outputs?: readonly string[];
  phase?: Phase;
}

export interface LoweredNetwork {
  model: Model;
  phase: Phase;
  /** The nodes that each operator became, without the operators that no output needs. */
  nodes: Map<Operator, Node[]>;
  warnings: string[];
}

/** Turns a Dragon network into an ONNX model, or throws one error that lists all that stands in the way. */
export function lowerNetwork(network: Network, weights: Weights, options: LowerOptions = {}): LoweredNetwork {
  const whole = { ...network, operators: network.operators.map(withImplicitInputs) };
  const cut = cutNetwork(whole, [...(options.inputs?.keys() ?? [])], options.outputs);
  return new NetworkLowering(cut, weights, options).run();
}

class NetworkLowering {
  private readonly g: GraphBuilder;
  private readonly phase: Phase;
  private readonly outputs: string[];
  private readonly operators: Operator[];
  private readonly lastWriters: Map<string, Operator>;
  private readonly problems = new Problems();
  private readonly warnings: string[];
  private readonly checked = new Map<Operator, CheckedOperator>();
  private readonly nodes = new Map<Operator, Node[]>();
  private readonly notes = emptyNotes();
  private readonly sources: Sources;
  private readonly workspace: Workspace;
  /** The inputs whose type or shape the user left out. */
  private readonly undescribed = new Set<string>();
  /** The name in the model of each tensor whose Dragon name is taken. */
  private readonly aliases = new Map<string, string>();

  constructor(
    private readonly network: Network,
    weights: Weights,
    { inputs: given = new Map(), outputs, phase = network.phase }: LowerOptions,
  ) {
    this.phase = phase;
    this.warnings = [...network.warnings];
    this.outputs = chooseOutputs(network, phase, outputs);
    this.operators = operatorsFor(network.operators, this.outputs);
    this.lastWriters = lastWriters(network.operators);
    this.g = builderFor(emptyGraph(network.name));
    this.g.names.reserve(
      network.operators.flatMap((operator) => [...readsOf(operator), ...writesOf(operator)]),
    );
    this.checkOperators();
    const { problems, warnings } = this;
    this.sources = resolveSources(this.operators, {
      network,
      weights,
      given,
      lastWriters: this.lastWriters,
      problems,
      warnings,
    });
    this.workspace = this.openWorkspace(weights);
  }

  run(): LoweredNetwork {
    const { g, network, workspace } = this;
    const streams = new Map(network.operators.map((operator, index) => [operator, index]));
    for (const operator of this.operators) this.lower(operator, streams.get(operator)!);
    this.notes.pictures.unshift(...(network.pictures ?? []));
    this.problems.throwIfAny(network.name, network.operators, this.outputs);
    for (const name of this.outputs) g.output(workspace.publish(name, this.aliases.get(name) ?? name));
    const statistics = this.statistics();
    this.addStateOutputs(statistics);
    // An input stays even where fixed sizes leave no node that reads it: onnxruntime refuses a feed that it does not know.
    for (const [name, { given, declared }] of this.sources.inputs)
      if (given || declared) workspace.read(name);
    prune(g.graph);
    renameTensors(g.graph, workspace.finalNames);
    g.graph.inputs = g.graph.inputs.map((input) => workspace.declared(input, this.operators));
    const model = attachFunctions(modelOf(g.graph));
    writeNotes(model, this.notes, workspace.finalNames);
    if (network.detector) DETECTOR_TRAINING.write(model, network.detector);
    recordTrainingInfo(model, trainingInfoOf(network, g.graph, statistics, this.aliases));
    const kept = new Set(g.graph.nodes);
    const nodes = new Map(
      [...this.nodes].map(([operator, made]) => [operator, made.filter((node) => kept.has(node))]),
    );
    return { model, phase: this.phase, nodes, warnings: this.warnings };
  }

  private checkOperators(): void {
    for (const operator of this.operators) {
      const { checked, problems } = checkOperator(operator, this.network.dialect);
      if (checked) this.checked.set(operator, checked);
      for (const problem of problems) this.problems.refuse(operator, problem);
    }
  }

  private openWorkspace(weights: Weights): Workspace {
    const stored = new Map([...weights].filter(([name]) => this.sources.weights.has(name)));
    const hints = inferHints([...this.checked.values()], (name) => stored.get(name));
    const inputs = new Map(
      Array.from(this.sources.inputs, ([name, { given, declared }]) => {
        if (!given?.dims || !given.type) this.undescribed.add(name);
        const found = mergeHints(declared, withOwnLabels(name, hints.get(name)));
        return [
          name,
          { type: given?.type ?? found.type ?? this.imageType(name), dims: given?.dims ?? found.dims },
        ];
      }),
    );
    return new Workspace(this.g, inputs, stored, this.network.fillers);
  }

  /** ChannelNorm and ImageData take pixels of any type. SeetaDet feeds bytes; of others' habits nothing shows. */
  private imageType(name: string): DataType | undefined {
    const reader = this.operators.find(({ inputs }) => inputs.includes(name));
    if (reader?.type !== 'ChannelNorm' && reader?.type !== 'ImageData') return undefined;
    const type = this.network.operators.some(({ type }) => type.endsWith('Decoder')) ? 'uint8' : 'float32';
    const other = type === 'uint8' ? 'float32' : 'uint8';
    this.warnings.push(
      `The image ${quote(name)} is taken to be ${type}. To feed ${other} pixels, give --input ${printable(name)}=${other}.`,
    );
    return type;
  }

  private lower(operator: Operator, stream: number): void {
    const { g, workspace, phase } = this;
    const checked = this.checked.get(operator);
    const ready = checked && readsOf(operator).every((name) => workspace.has(name));
    const firstNode = g.graph.nodes.length;
    try {
      const warn = (message: string): void =>
        void this.warnings.push(`${describeOperator(operator)}: ${message}.`);
      const results = ready
        ? emitOperator(g, checked, { tensors: workspace, phase, stream, warn, notes: this.notes })
        : [];
      operator.outputs.forEach((name, i) =>
        results[i] ? workspace.bind(name, results[i]) : workspace.lose(name),
      );
      if (ready) for (const name of writesOf(operator)) this.nameResult(operator, name);
      this.nodes.set(operator, g.graph.nodes.slice(firstNode));
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      this.problems.add(operator, asClause(error.message), this.adviceFor(error, operator));
      for (const name of writesOf(operator)) workspace.lose(name);
    }
  }

  /** The last value of a name keeps that name, unless an input or a weight has it. */
  private nameResult(operator: Operator, name: string): void {
    if (this.lastWriters.get(name) !== operator) return;
    if (this.sources.inputs.has(name) || this.sources.weights.has(name) || name === RANDOM_STATE) {
      this.aliases.set(name, this.g.names.claim(`${name}_output`));
      if (this.outputs.includes(name)) {
        this.warnings.push(
          `${quote(name)} is overwritten, so its last value is the output ${quote(this.aliases.get(name)!)}.`,
        );
      }
    }
    this.workspace.bind(name, this.workspace.publish(name, this.aliases.get(name) ?? name));
  }

  private adviceFor(error: InputError, operator: Operator): string | undefined {
    if (!(error instanceof UndescribedInputError)) return undefined;
    const name =
      readsOf(operator).find((read) => this.undescribed.has(read)) ?? this.undescribed.values().next().value;
    if (name === undefined) return 'Give the inputs fixed sizes in place of names.';
    return `Describe the input ${quote(name)} with its own type and shape, as in ${howToDescribe(name)}.`;
  }

  private statistics(): Set<string> {
    const all = [...this.checked.values()].flatMap(
      ({ operator, lowering }) => lowering.statistics?.map((i) => operator.inputs[i]) ?? [],
    );
    return new Set(all.filter((name) => this.sources.weights.has(name) || this.sources.inputs.has(name)));
  }

  private addStateOutputs(statistics: ReadonlySet<string>): void {
    for (const name of statistics) {
      if (this.phase !== 'train' && !this.workspace.advanced.has(name)) continue;
      const next = nextName(name);
      if (this.g.names.claim(next) !== next) {
        throw new InputError(
          `The graph has a tensor ${quote(next)}, the name that the updated ${quote(name)} needs. Rename it.`,
        );
      }
      this.g.output(this.workspace.publish(name, next));
    }
  }
}
