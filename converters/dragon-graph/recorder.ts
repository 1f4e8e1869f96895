import { InputError, quote } from '../../graph/errors.js';
import { NamePool } from '../../graph/name-pool.js';
import { tensorOf } from '../../graph/tensor/tensor.js';
import { checkWeight, type WeightTensor } from '../convert-options.js';
import { checkOperator, describeOperator } from '../lowerings/lower-operator.js';
import { unreadTensors } from '../network/dataflow.js';
import { checkInputDescription, type InputDescription } from '../network/inputs/input-types.js';
import type { ArgumentValue, Network, Operator, Phase, Weights } from '../network/operator.js';
import { writeGraphDef } from '../readers/index.js';

/** In a list, a string names a tensor that holds the value. */
export type OperatorArgument = number | boolean | string | readonly (number | string)[] | undefined;

export type OperatorArguments = Readonly<Record<string, OperatorArgument>>;

/** Dragon's own names for arguments that are not in snake case. */
const IRREGULAR_NAMES = new Set(['transA', 'transB', 'transW']);

function snakeCase(name: string): string {
  return IRREGULAR_NAMES.has(name) ? name : name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
}

/** What a DragonGraph is made of: tensors by name, and a list of operators. */
export class GraphRecorder {
  /** Every tensor given to `weight`, and the constants and parameters that operators added. */
  readonly weights: Weights = new Map();

  private readonly recorded: Network;
  private readonly names = new NamePool();
  private readonly statistics = new Set<string>();
  private readonly frozen = new Set<string>();

  constructor(name: string = 'Graph', { phase = 'test' }: { phase?: Phase } = {}) {
    if (phase !== 'train' && phase !== 'test') {
      throw new InputError(`The phase must be 'train' or 'test', not ${quote(String(phase))}.`);
    }
    const empty = { inputs: new Map(), losses: new Map(), multipliers: new Map() };
    this.recorded = { name, dialect: '2019', phase, operators: [], outputs: [], warnings: [], ...empty };
  }

  /** The graph as the converter takes it. @internal */
  get network(): Network {
    const trainable = [...this.weights.keys()].filter(
      (name) => !this.statistics.has(name) && !this.frozen.has(name),
    );
    const { outputs, operators } = this.recorded;
    return { ...this.recorded, trainable, outputs: outputs.length > 0 ? outputs : unreadTensors(operators) };
  }

  input(name: string, description: InputDescription = {}): string {
    this.recorded.inputs.set(this.define(name), checkInputDescription(name, description));
    return name;
  }

  weight(name: string, tensor: WeightTensor, { trainable = true }: { trainable?: boolean } = {}): string {
    const checked = checkWeight(name, tensor);
    this.weights.set(this.define(name), checked);
    if (!trainable) this.frozen.add(name);
    return name;
  }

  /** With no outputs named, they are the tensors that nothing reads. */
  output(...tensors: string[]): void {
    this.recorded.outputs.push(...tensors);
  }

  /** Has training minimise `tensor`, times `weight`. */
  loss(tensor: string, weight: number = 1): string {
    this.recorded.losses.set(tensor, weight);
    return tensor;
  }

  /**
   * Adds any operator that the converter knows, and gives the names of its outputs.
   * Arguments may be in camel case. `name` names the operator and its first output.
   */
  operator(
    type: string,
    inputs: readonly (string | undefined)[],
    args: OperatorArguments = {},
    outputCount: number = 1,
  ): string[] {
    if (!Array.isArray(inputs) || inputs.some((input) => input !== undefined && typeof input !== 'string')) {
      throw new InputError(`${type} takes a tensor by its name, and several as one list of names.`);
    }
    const { name: wanted, ...rest } = args;
    const given = inputs.slice(0, inputs.findLastIndex((input) => input !== undefined) + 1);
    const operator: Operator = {
      name: String(wanted ?? ''),
      type,
      inputs: given.map((input) => input ?? ''),
      outputs: [],
      args: new Map(Object.entries(rest).flatMap(([key, value]) => this.encode(snakeCase(key), value))),
    };
    const { checked, problems } = checkOperator(operator, this.recorded.dialect);
    if (!checked)
      throw new InputError(`${wanted ? describeOperator(operator) : type}: ${problems.join('; ')}.`);
    operator.name = wanted === undefined ? this.names.claim(type) : this.define(operator.name);
    operator.outputs = Array.from({ length: outputCount }, (_, i) =>
      i === 0 ? operator.name : this.names.claim(`${operator.name}:${i}`),
    );
    for (const index of checked.lowering.statistics ?? []) this.statistics.add(operator.inputs[index]);
    this.recorded.operators.push(operator);
    return operator.outputs;
  }

  /** The graph as the 2019 release saves it. It holds no weights, types or shapes. */
  toGraphDef(format?: 'text'): string;
  toGraphDef(format: 'binary'): Uint8Array;
  toGraphDef(format: 'text' | 'binary' = 'text'): string | Uint8Array {
    return writeGraphDef(this.network, format);
  }

  /** An operator with one output. An option that is undefined takes its default. */
  protected record(
    type: string,
    inputs: readonly (string | undefined)[],
    defaults: OperatorArguments,
    options: object = {},
  ): string {
    const given = Object.entries(options).filter(([, value]) => value !== undefined);
    return this.operator(type, inputs, { ...defaults, ...Object.fromEntries(given) })[0];
  }

  /** A number as a tensor, which is how Dragon holds it. */
  protected tensorFor(value: number | string, type: 'float32' | 'int64' = 'float32'): string {
    if (typeof value === 'string') return value;
    const name = `${this.names.claim('Const')}:0`;
    return this.weight(name, tensorOf(type, [], [value]), { trainable: false });
  }

  protected freshName(stem: string): string {
    return this.names.claim(stem);
  }

  private define(name: string): string {
    if (typeof name !== 'string' || !name || name === 'NULL')
      throw new InputError(`${quote(String(name))} cannot name a tensor.`);
    if (this.names.claim(name) !== name)
      throw new InputError(`The graph has a tensor ${quote(name)} already.`);
    return name;
  }

  private encode(key: string, value: OperatorArgument): [string, ArgumentValue][] {
    if (value === undefined) return [];
    if (typeof value !== 'object') return [[key, typeof value === 'boolean' ? Number(value) : value]];
    if (value.every((item) => typeof item === 'number')) return [[key, value]];
    return [[`${key}_desc`, value.map((item) => this.tensorFor(item, 'int64'))]];
  }
}
