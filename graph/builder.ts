import { toAttributes, type AttributeInputs } from './attributes.js';
import { emptyGraph, prune } from './edit.js';
import { STOP_GRADIENT } from './metadata/training-info.js';
import type { Attribute, TensorType, Value } from './model.js';
import { isStatic, withoutPrivateDims } from './shapes/dims.js';
import { DATA_TYPES, type DataType } from './tensor/data-type.js';
import { bytesOf, tensorOf, type TensorData } from './tensor/tensor.js';
import { TypedGraph } from './typed-graph.js';

/** A number becomes a scalar of the other operands' type. */
export type Operand = Value | number;

/** An int64 list: a tensor, or its elements, each a number or an int64 tensor of rank 0 or 1. */
export type IntList = Value | readonly (number | Value)[];

export interface NodeOptions {
  domain?: string;
  /** A stem for the node's name; the scope's name by default. */
  name?: string;
  /** Follows the scope's name in place of the node's type, to explain an error that the node may raise. */
  purpose?: string;
  /** How many outputs there are, or their exact names. */
  outputs?: number | readonly string[];
  /** Stands in for inference. */
  types?: readonly TensorType[];
  doc?: string;
}

/** As the end of a slice: all that is left. */
export const END = 2 ** 63;

const LARGEST_SHARED_CONSTANT = 256;

/** Builds a graph from expressions: `g.mul(dy, g.cast(g.greater(x, 0), x.type))`. */
export class GraphBuilder extends TypedGraph {
  private scopeName = '';
  private readonly constants = new Map<string, Value>();

  /** Names the nodes that `build` adds after `name`, so that errors and profiles lead back to it. */
  scope<T>(name: string, build: () => T): T {
    const previous = this.scopeName;
    this.scopeName = name;
    try {
      return build();
    } finally {
      this.scopeName = previous;
    }
  }

  ops(
    opType: string,
    inputs: readonly (Value | undefined)[],
    attributes: AttributeInputs = {},
    { domain = '', name, purpose = opType, outputs = 1, types, doc }: NodeOptions = {},
  ): Value[] {
    const stem = name || (this.scopeName ? `${this.scopeName}/${purpose}` : purpose);
    const node = {
      name: this.nodeNames.claim(stem),
      opType,
      domain,
      inputs: inputs.slice(0, inputs.findLastIndex(Boolean) + 1).map((input) => input?.name ?? ''),
      outputs:
        typeof outputs === 'number'
          ? Array.from({ length: outputs }, () => this.names.claim(stem))
          : [...outputs],
      attributes: toAttributes(attributes),
      doc,
    };
    return this.append(node, types);
  }

  op(
    opType: string,
    inputs: readonly (Value | undefined)[],
    attributes?: AttributeInputs,
    options?: NodeOptions,
  ): Value {
    return this.ops(opType, inputs, attributes, options)[0];
  }

  /** Makes `value` an output. Another name costs an Identity; `renameTensors` afterwards costs nothing. */
  output(value: Value, name: string = value.name): Value {
    const named = name === value.name ? value : this.op('Identity', [value], {}, { outputs: [name] });
    this.graph.outputs.push({ name, type: value.type, dims: withoutPrivateDims(value.dims) });
    return named;
  }

  /** The graph attribute of an If, Loop or Scan. Its body may read this graph's tensors. */
  subgraph(
    inputs: readonly TensorType[],
    build: (body: GraphBuilder, inputs: Value[]) => Value[],
  ): Attribute {
    const body = new GraphBuilder(emptyGraph(this.nodeNames.claim('body')), {}, this);
    const formals = inputs.map((type) => body.input(this.names.claim('formal'), type));
    const results = body.scope(this.scopeName, () => build(body, formals));
    for (const result of results) body.output(result, this.names.claim('result'));
    prune(body.graph);
    return { kind: 'graph', value: body.graph };
  }

  /** A Constant node: initializers are kept for weights. */
  constant(value: TensorData): Value {
    const make = (): Value => this.op('Constant', [], { value }, { name: 'Constant' });
    if (value.data.byteLength > LARGEST_SHARED_CONSTANT) return make();
    const key = `${value.type}[${value.dims}]${bytesOf(value).join()}`;
    if (!this.constants.has(key)) this.constants.set(key, make());
    return this.constants.get(key)!;
  }

  scalar(value: number, type: DataType = 'float32'): Value {
    return this.constant(tensorOf(type, [], [value]));
  }

  vector(values: readonly number[], type: DataType = 'float32'): Value {
    return this.constant(tensorOf(type, [values.length], values));
  }

  /** An int64 list, as a constant wherever its elements are known. */
  ints(list: IntList): Value {
    if ('name' in list) return this.folded(list);
    if (list.every((item) => typeof item === 'number')) return this.vector(list, 'int64');
    const parts = list.map((item) => {
      if (typeof item === 'number') return this.ints([item]);
      return item.dims?.length === 0 ? this.unsqueeze(item, [0]) : item;
    });
    return this.folded(this.concat(parts, 0));
  }

  /** The sizes of axes `start` to `end`, as a constant where they are fixed. */
  shape(x: Value, start?: number, end?: number): Value {
    const dims = x.dims?.slice(start, end);
    return isStatic(dims) ? this.ints(dims) : this.op('Shape', [x], { start, end });
  }

  /** The size of one axis, as a list of one. */
  dim(x: Value, axis: number): Value {
    return this.shape(x, axis, axis === -1 ? undefined : axis + 1);
  }

  /** The number of elements, as an int64 scalar. */
  size(x: Value): Value {
    return this.folded(this.op('Size', [x]));
  }

  cast(x: Value, type: DataType): Value {
    return x.type === type ? x : this.op('Cast', [x], { to: DATA_TYPES[type].code });
  }

  /** The same values, with no gradient flowing back through them. */
  stopGradient(x: Value): Value {
    return this.op('Identity', [x], {}, { doc: STOP_GRADIENT });
  }

  filled(shape: IntList, value: number, type: DataType = 'float32'): Value {
    return this.op('ConstantOfShape', [this.ints(shape)], { value: tensorOf(type, [1], [value]) });
  }

  /** 0, 1, ..., count - 1 in int64. */
  iota(count: Operand): Value {
    const limit = typeof count === 'number' ? this.scalar(count, 'int64') : this.reshape(count, []);
    return this.op('Range', [this.scalar(0, 'int64'), limit, this.scalar(1, 'int64')]);
  }

  add = this.elementwise('Add');
  sub = this.elementwise('Sub');
  mul = this.elementwise('Mul');
  div = this.elementwise('Div');
  mod = this.elementwise('Mod');
  pow = this.elementwise('Pow');
  min = this.elementwise('Min');
  max = this.elementwise('Max');
  neg = this.elementwise('Neg');
  abs = this.elementwise('Abs');
  sign = this.elementwise('Sign');
  floor = this.elementwise('Floor');
  ceil = this.elementwise('Ceil');
  exp = this.elementwise('Exp');
  log = this.elementwise('Log');
  sqrt = this.elementwise('Sqrt');
  reciprocal = this.elementwise('Reciprocal');
  relu = this.elementwise('Relu');
  sigmoid = this.elementwise('Sigmoid');
  softplus = this.elementwise('Softplus');
  tanh = this.elementwise('Tanh');
  equal = this.elementwise('Equal');
  less = this.elementwise('Less');
  lessOrEqual = this.elementwise('LessOrEqual');
  greater = this.elementwise('Greater');
  greaterOrEqual = this.elementwise('GreaterOrEqual');
  and = this.elementwise('And');
  or = this.elementwise('Or');
  not = this.elementwise('Not');

  /** Between two numbers, the result is float32. */
  where(condition: Value, a: Operand, b: Operand): Value {
    return this.op('Where', [condition, ...this.operands([a, b])]);
  }

  /** A 0 in `shape` is a size of zero, unless `shape` is a literal list that also has a -1: then it copies. */
  reshape(x: Value, shape: IntList): Value {
    const list = this.ints(shape);
    const sizes = this.contentsOf(list);
    const allowzero = sizes?.includes(-1) || (isStatic(sizes) && !sizes.includes(0)) ? undefined : 1;
    return this.op('Reshape', [x, list], { allowzero });
  }

  expand(x: Value, shape: IntList): Value {
    return this.op('Expand', [x, this.ints(shape)]);
  }

  transpose(x: Value, perm: readonly number[]): Value {
    return perm.every((axis, i) => axis === i) ? x : this.op('Transpose', [x], { perm });
  }

  squeeze(x: Value, axes: IntList): Value {
    return this.op('Squeeze', [x, this.ints(axes)]);
  }

  unsqueeze(x: Value, axes: IntList): Value {
    return this.op('Unsqueeze', [x, this.ints(axes)]);
  }

  concat(parts: readonly Value[], axis: number): Value {
    return parts.length === 1 ? parts[0] : this.op('Concat', parts, { axis });
  }

  slice(x: Value, starts: IntList, ends: IntList, axes?: IntList, steps?: IntList): Value {
    return this.op('Slice', [x, ...[starts, ends, axes, steps].map((list) => list && this.ints(list))]);
  }

  gather(x: Value, indices: Operand, axis: number = 0): Value {
    return this.op('Gather', [x, typeof indices === 'number' ? this.scalar(indices, 'int64') : indices], {
      axis,
    });
  }

  /** Over all axes when `axes` is undefined; an empty list reduces nothing. */
  reduce(opType: string, x: Value, axes?: IntList, keepDims: boolean = false): Value {
    if (!axes) return this.op(opType, [x], { keepdims: keepDims });
    const list = this.ints(axes);
    if (list.dims?.[0] === 0) return x;
    const mayBeEmpty = isStatic(list.dims) ? undefined : 1;
    return this.op(opType, [x, list], { keepdims: keepDims, noop_with_empty_axes: mayBeEmpty });
  }

  sum(x: Value, axes?: IntList, keepDims?: boolean): Value {
    return this.reduce('ReduceSum', x, axes, keepDims);
  }

  mean(x: Value, axes?: IntList, keepDims?: boolean): Value {
    return this.reduce('ReduceMean', x, axes, keepDims);
  }

  private elementwise(opType: string): (...operands: Operand[]) => Value {
    return (...operands) => this.op(opType, this.operands(operands));
  }

  private operands(operands: readonly Operand[]): Value[] {
    const type = operands.find((operand) => typeof operand !== 'number')?.type;
    return operands.map((operand) => (typeof operand === 'number' ? this.scalar(operand, type) : operand));
  }

  private folded(list: Value): Value {
    const contents = this.contentsOf(list);
    if (this.constantOf(list) || !isStatic(contents) || !isStatic(list.dims)) return list;
    return this.constant(tensorOf(list.type, list.dims, contents));
  }
}
