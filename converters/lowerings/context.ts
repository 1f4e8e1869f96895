import type { GraphBuilder, Operand } from '../../graph/builder.js';
import { InputError, quote } from '../../graph/errors.js';
import type { Dim, Value } from '../../graph/model.js';
import { formatDims, isStatic, range, sameDims, unknownDims } from '../../graph/shapes/dims.js';
import { isFloat, type DataType } from '../../graph/tensor/data-type.js';
import { elementCount, toNumbers } from '../../graph/tensor/tensor.js';
import type { Notes } from '../network/notes.js';
import type { Operator, Phase } from '../network/operator.js';
import { Described } from './arguments.js';
import type { Hint } from './hint.js';
import { SizeArithmetic, type Size } from './sizes.js';
import { fitWeightShape } from './weight-shape.js';

export interface Glimpse extends Hint {
  /** Whether the tensor is among the weights. */
  stored?: boolean;
}

/** Where an operator finds its tensors, by their Dragon names. */
export interface TensorSource {
  /** The latest value. `guess` describes a graph input of which nothing else is known. */
  read(name: string, guess?: Hint): Value;
  /** What is known of a tensor so far. The first read of a graph input settles the rest. */
  peek(name: string): Glimpse;
  /** Like `read`, but a stored weight may take this shape and type for good. */
  readWeight(name: string, dims: readonly Dim[], type: DataType): Value;
  /** Notes that the reader takes a tensor in any shape with the right count, and usually in this rank. */
  loosen?(name: string, rank: number): void;
  /** Gives a running statistic its value after this run. */
  advance?(name: string, next: Value): void;
}

export interface Surroundings {
  tensors: TensorSource;
  phase: Phase;
  /** Tells this operator's random numbers from the others'. */
  stream: number;
  warn(message: string): void;
  /** Tensors are named in them as they are in the graph so far. */
  notes: Notes;
}

/** The type or shape of a graph input is needed, and only the user can give it. */
export class UndescribedInputError extends InputError {}

const HIGHEST_RANK = 32;

/** One operator being lowered: its inputs, checked and typed, and its surroundings. */
export class LoweringContext {
  readonly sizes: SizeArithmetic;
  /** The type of the data, when it is being computed in float32. */
  originalType?: DataType;
  /** Set when the operator acts as in training whatever the graph's phase. */
  alwaysTrains: boolean;

  constructor(
    private readonly g: GraphBuilder,
    readonly operator: Operator,
    readonly around: Surroundings,
    private readonly viaFloat32: readonly DataType[],
  ) {
    this.sizes = new SizeArithmetic(g);
    this.alwaysTrains = operator.args.get('phase') === 'TRAIN';
  }

  get training(): boolean {
    return this.alwaysTrains || (this.around.phase === 'train' && this.operator.args.get('phase') !== 'TEST');
  }

  has(index: number): boolean {
    return !!this.operator.inputs[index];
  }

  /** An input of any type. */
  input(index: number, guess?: Hint): Value {
    return this.around.tensors.read(this.nameOf(index), guess);
  }

  /** An input of a floating type, as the lowering computes it. */
  float(index: number, guess?: Hint): Value {
    const x = this.input(index, guess);
    if (!isFloat(x.type)) this.fail(`${quote(this.nameOf(index))} must be floating-point, not ${x.type}`);
    if (!this.viaFloat32.includes(x.type)) return x;
    if (index === 0) this.originalType = x.type;
    return this.g.cast(x, 'float32');
  }

  /** An input of which only the number of elements matters. `rank` is its usual one. */
  loose(index: number, rank: number | undefined, guess?: Hint): Value {
    if (rank !== undefined) this.around.tensors.loosen?.(this.nameOf(index), rank);
    return this.input(index, guess);
  }

  /** An input of a whole-number type, or bool. */
  integer(index: number): Value {
    const x = this.input(index, { type: 'int32' });
    return isFloat(x.type) ? this.fail(`${quote(this.nameOf(index))} must hold integers, not ${x.type}`) : x;
  }

  /** A learnt input in the shape `wanted`, whose open sizes come from the weight itself. */
  weight(index: number, wanted: readonly Dim[], type: DataType): Value {
    const { g, around } = this;
    const name = this.nameOf(index);
    const stored = around.tensors.peek(name).dims;
    const dims = isStatic(stored) ? fitWeightShape(stored, wanted) : wanted;
    if (!dims) {
      const needed = formatDims(wanted.map((size) => (typeof size === 'number' ? size : null)));
      this.fail(`the weight ${quote(name)} has shape ${formatDims(stored)}, but ${needed} is needed`);
    }
    const weight = g.cast(around.tensors.readWeight(name, dims, type), type);
    if (isStatic(dims)) return sameDims(weight.dims, dims) ? weight : g.reshape(weight, dims);
    return this.withRank(weight, dims.length);
  }

  optionalWeight(index: number, wanted: readonly Dim[], type: DataType): Value | undefined {
    return this.has(index) ? this.weight(index, wanted, type) : undefined;
  }

  /** Gives the running statistic at `index`, if there is one, its next value. */
  advance(index: number, next: Value): void {
    if (this.has(index)) this.around.tensors.advance?.(this.nameOf(index), next);
  }

  peek(index: number): Glimpse {
    return this.around.tensors.peek(this.nameOf(index));
  }

  /** The shape of `x`, for a lowering that cannot do without its rank. */
  dims(x: Value): readonly Dim[] {
    return x.dims ?? this.failForRank();
  }

  rank(x: Value): number {
    return this.dims(x).length;
  }

  /** Each size of `x`. */
  shape(x: Value): Size[] {
    return this.dims(x).map((_, axis) => this.sizes.of(x, axis));
  }

  /** `x`, which this operator only takes with `rank` axes. */
  withRank(x: Value, rank: number): Value {
    if (!x.dims) return this.g.assume(x, unknownDims(rank));
    if (x.dims.length !== rank) this.fail(`it needs a tensor of rank ${rank}, not ${formatDims(x.dims)}`);
    return x;
  }

  /** `values`, which this operator only takes with equally many axes. */
  withOneRank(values: readonly Value[]): Value[] {
    const rank = values.find(({ dims }) => dims)?.dims?.length;
    return values.map((x) => (rank === undefined ? x : this.withRank(x, rank)));
  }

  /** `x`, which this operator only takes with `least` axes or more. */
  withLeastRank(x: Value, least: number): Value {
    if (x.dims && x.dims.length < least)
      this.fail(`it needs a tensor of rank ${least} or more, not ${formatDims(x.dims)}`);
    return x;
  }

  /** An axis counted from the front. `added` is how many axes the result gains. */
  axis(x: Value, axis: number, added: number = 0): number {
    if (!x.dims && axis >= 0) return axis;
    const rank = this.rank(x) + added;
    if (axis < -rank || axis >= rank)
      this.fail(`axis ${axis} is out of range for shape ${formatDims(x.dims)}`);
    return axis < 0 ? axis + rank : axis;
  }

  /** `count` axes from `first`. A negative count means all the rest. */
  axesFrom(x: Value, first: number, count: number): number[] {
    const staysNegative = count >= 0 && first + Math.max(count, 1) <= 0;
    const start = staysNegative ? this.looseAxis(x, first) : this.axis(x, first);
    const end = count < 0 ? this.rank(x) : start + Math.max(count, 1);
    if (end > (x.dims?.length ?? HIGHEST_RANK) || start < -HIGHEST_RANK) {
      this.fail(`${count} axes from axis ${first} do not fit shape ${formatDims(x.dims)}`);
    }
    return range(start, end);
  }

  /** The axes from `first` to `last`, both included. */
  axesBetween(x: Value, first: number, last: number): number[] {
    const count = this.axis(x, last) - this.axis(x, first) + 1;
    return count > 0 ? this.axesFrom(x, first, count) : this.fail(`axis ${last} comes before axis ${first}`);
  }

  /** As `axis`, for ONNX nodes that count from the back by themselves where the rank is unknown. */
  looseAxis(x: Value, axis: number, added: number = 0): number {
    return x.dims ? this.axis(x, axis, added) : axis;
  }

  /** A number argument, or the one-element tensor that supplies it, as a scalar. */
  scalar(argument: number | Described, type: DataType): Operand {
    if (typeof argument === 'number') return argument;
    const values = this.list(argument, type);
    if (values.length !== 1) this.fail(`${quote(argument.tensors[0])} must hold one number`);
    return typeof values[0] === 'number' ? values[0] : this.g.reshape(values[0], []);
  }

  /** A list argument, or the elements of the tensors that supply it, each as a list of one. */
  list(argument: readonly number[] | Described, type: DataType = 'int64'): Size[] {
    if (!(argument instanceof Described)) return [...argument];
    return argument.tensors.flatMap((name) => this.elementsOf(name, type));
  }

  fail(problem: string): never {
    throw new InputError(problem);
  }

  failForRank(): never {
    throw new UndescribedInputError('the rank of its input is not known');
  }

  private elementsOf(name: string, type: DataType): Size[] {
    const { g } = this;
    const tensor = this.around.tensors.read(name, { type, dims: [] });

    if (!isStatic(tensor.dims)) throw new UndescribedInputError(`the length of ${quote(name)} is not known`);
    const count = elementCount(tensor.dims);
    if (count > 2 * HIGHEST_RANK) this.fail(`${quote(name)} is too long to be a list of sizes`);
    const constant = g.constantOf(tensor);
    if (constant) return toNumbers(constant).map((item) => (isFloat(type) ? item : Math.trunc(item)));
    const flat = g.reshape(g.cast(tensor, type), [count]);
    return range(0, count).map((i) => {
      const known = g.contentsOf(flat)?.[i];
      if (typeof known === 'number') return known;
      return count === 1 ? flat : g.slice(flat, [i], [i + 1]);
    });
  }

  private nameOf(index: number): string {
    return this.operator.inputs[index] || this.fail(`its input ${index + 1} is absent`);
  }
}
