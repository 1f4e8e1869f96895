import type { GraphBuilder } from '../../graph/builder.js';
import { InputError, quote } from '../../graph/errors.js';
import { looseDims } from '../../graph/metadata/loose-inputs.js';
import type { Dim, Value } from '../../graph/model.js';
import { isStatic } from '../../graph/shapes/dims.js';
import type { DataType } from '../../graph/tensor/data-type.js';
import { deferredFloat32, reshaped } from '../../graph/tensor/deferred.js';
import type { Hint } from '../lowerings/hint.js';
import { UndescribedInputError, type Glimpse, type TensorSource } from '../lowerings/context.js';
import { readsOf } from './dataflow.js';
import { mergeHints, withOwnLabels } from './inputs/input-types.js';
import type { Network, Operator, Weights } from './operator.js';

/** Dragon's tensors by name, as ONNX values. An input or a weight enters the graph when it is first read. */
export class Workspace implements TensorSource {
  /** The Dragon name that each inner value takes in the end. */
  readonly finalNames = new Map<string, string>();
  /** The running statistics that this run changes. */
  readonly advanced = new Set<string>();
  private readonly values = new Map<string, Value>();
  private readonly lost = new Set<string>();
  /** The usual rank that each loose reading of a tensor had. */
  private readonly looseRanks = new Map<string, number[]>();

  constructor(
    private readonly g: GraphBuilder,
    private readonly inputs: ReadonlyMap<string, Hint>,
    private readonly weights: Weights,
    private readonly fillers: Network['fillers'],
  ) {}

  /** False for a tensor that is missing, or whose operator could not be lowered. */
  has(name: string): boolean {
    return (
      !this.lost.has(name) &&
      [this.values, this.inputs, this.weights, this.fillers].some((map) => map?.has(name))
    );
  }

  peek(name: string): Glimpse {
    const value = this.values.get(name);
    if (value) return { ...this.g.value(value.name), stored: !!this.g.constantOf(value) };
    const { type, dims } = this.inputs.get(name) ?? this.weights.get(name) ?? {};
    return { type, dims, stored: !this.inputs.has(name) };
  }

  read(name: string, guess?: Hint): Value {
    const known = this.values.get(name);
    if (known) return this.g.value(known.name);
    if (this.inputs.has(name)) {
      const { type = 'float32', dims } = mergeHints(this.inputs.get(name), withOwnLabels(name, guess));
      return this.bind(name, this.g.input(name, { type, dims }));
    }
    const weight = this.weights.get(name);
    if (!weight) throw new InputError(`missing weight ${quote(name)}`);
    return this.bind(name, this.g.initializer(name, weight));
  }

  readWeight(name: string, dims: readonly Dim[], type: DataType): Value {
    if (this.values.has(name) || this.inputs.has(name)) {
      return this.read(name, { type, dims: dims.map((dim) => (typeof dim === 'number' ? dim : null)) });
    }
    if (!isStatic(dims))
      throw new UndescribedInputError(`the shape of ${quote(name)} depends on sizes that are open`);
    const stored = this.weights.get(name) ?? this.fillers!.get(name)!(dims);
    const typed = type === 'float32' && stored.type !== type ? deferredFloat32(stored) : stored;
    return this.bind(name, this.g.initializer(name, reshaped(typed, dims)));
  }

  loosen(name: string, rank: number): void {
    this.looseRanks.set(name, [...(this.looseRanks.get(name) ?? []), rank]);
  }

  /** An input of unknown rank gets its usual one, if none of `operators` minds its shape. */
  declared(input: Value, operators: readonly Operator[]): Value {
    const ranks = input.dims ? undefined : this.looseRanks.get(input.name);
    const reads = (): number => operators.flatMap(readsOf).filter((name) => name === input.name).length;
    return ranks && ranks.length >= reads() ? { ...input, dims: looseDims(input.name, ranks[0]) } : input;
  }

  advance(name: string, next: Value): void {
    this.advanced.add(name);
    this.bind(name, next);
  }

  bind(name: string, value: Value): Value {
    this.lost.delete(name);
    this.values.set(name, value);
    return value;
  }

  lose(name: string): void {
    this.lost.add(name);
  }

  /** Has the latest value of `name` end up as `finalName`. One that has a name of its own gets an Identity. */
  publish(name: string, finalName: string): Value {
    const value = this.read(name);
    if (this.finalNames.get(value.name) === finalName || value.name === finalName) return value;
    const taken =
      this.finalNames.has(value.name) ||
      this.inputs.has(value.name) ||
      this.g.graph.initializers.has(value.name);
    const own = taken ? this.g.op('Identity', [value]) : value;
    this.finalNames.set(own.name, finalName);
    return own;
  }
}
