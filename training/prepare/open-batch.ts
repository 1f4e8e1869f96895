// An exporter that was given no dynamic axes writes its example's batch size into the inputs, and into every shape
// that it could fold. This follows the batch through the graph, and computes those shapes from the input instead.
import { builderFor, CUSTOM_SHAPES } from '../../custom-ops/definitions/index.js';
import { attribute, describeNode, requiredAttribute } from '../../graph/attributes.js';
import { END, type GraphBuilder } from '../../graph/builder.js';
import { allNodes, copyModel, prune, subgraphsOf } from '../../graph/edit.js';
import { InputError } from '../../graph/errors.js';
import { RANDOM_STATE, readTrainingInfo } from '../../graph/metadata/training-info.js';
import type { Dim, Graph, Model, Node, Value } from '../../graph/model.js';
import { rewrite } from '../../graph/rewrite/rewrite.js';
import { rule, type Match, type Results, type Rule } from '../../graph/rewrite/rule.js';
import { isStatic, range, withoutPrivateDims } from '../../graph/shapes/dims.js';
import { elementCount, toNumbers } from '../../graph/tensor/tensor.js';
import type { TypedGraph } from '../../graph/typed-graph.js';
import { unshareSubgraphs } from './subgraphs.js';

/** The model works at the batch size that it has, and at no other. */
export class FixedBatchError extends InputError {
  override name = 'FixedBatchError';
}

/** Operators that may give a result without a batch axis. */
const REDUCES = /^(Reduce|Arg|Shape$|Size$|Einsum|MatMul|Gemm)|Loss$|BatchNorm/;

/**
 * The axis of `dims` that holds a batch of `size`, which has `before` elements to the left of it.
 * A batch of 1 fits in several places. An axis of its own is likeliest, and the last, with the features, least so.
 */
function axisHolding(dims: readonly number[], before: number, size: number): number | undefined {
  const fitting = range(0, dims.length).filter(
    (axis) =>
      before % elementCount(dims.slice(0, axis)) === 0 &&
      elementCount(dims.slice(0, axis + 1)) % (before * size) === 0,
  );
  return (
    fitting.find((axis) => dims[axis] === size) ??
    fitting.findLast((axis) => axis < dims.length - 1) ??
    fitting[0]
  );
}

/** Whether all entries of `x` on `axis` are equal because the model repeats one, or zeros. */
function isUniform(g: GraphBuilder, x: Value, axis: number): boolean {
  if (x.dims?.[axis] === 1 || g.constantOf(x)?.data.every((value: number | bigint) => !value)) return true;
  const node = g.originOf(x);
  if (node?.opType === 'ConstantOfShape') return true;
  if (!node || !/^(Expand|Tile)$/.test(node.opType)) return false;
  const source = g.value(node.inputs[0]);
  const from = source.dims && axis + source.dims.length - x.dims!.length;
  return from !== undefined && (from < 0 || isUniform(g, source, from));
}

class Opening {
  /** For a size that merges the batch with other axes: how many of its elements lie outside the batch. */
  private readonly outer = new Map<Dim, number>();

  /** `fixed` knows the shapes as they were; `input` has the batch, of `size`, on its first axis. */
  constructor(
    private readonly fixed: TypedGraph,
    private readonly input: string,
    private readonly size: number,
  ) {}

  readonly rules: Rule[] = [
    rule('Reshape', (match) => this.reshape(match)),
    rule('Gather', (match) => this.gather(match)),
    rule('Expand', (match) => this.expand(match)),
    rule('Resize', (match) => this.resize(match)),
    rule('Squeeze', (match) => this.squeeze(match)),
    rule('Concat', (match) => this.concat(match)),
    rule('LSTM GRU RNN', (match) => this.recurrent(match)),
    rule('RandomUniform RandomNormal RandomUniformLike RandomNormalLike Bernoulli', (match) =>
      this.random(match),
    ),
  ];

  /** The axis whose size was fixed and is now open. */
  batchAxis({ name, dims }: Value): number | undefined {
    const old = this.fixed.has(name) ? this.fixed.value(name).dims : undefined;
    const opened = range(0, dims?.length ?? 0).filter(
      (axis) => typeof old?.[axis] === 'number' && typeof dims![axis] !== 'number',
    );
    return opened.find((axis) => this.outer.has(dims![axis])) ?? opened[0];
  }

  /** What a size that was `was` is now, as a list of one. */
  private scaled(g: GraphBuilder, was: number): Value {
    const batch = g.dim(g.value(this.input), 0);
    return was === this.size ? batch : g.mul(batch, was / this.size);
  }

  private withBatch(g: GraphBuilder, sizes: Value, axis: number, was: number): Value {
    const before = axis > 0 ? [g.slice(sizes, [0], [axis])] : [];
    return g.ints([...before, this.scaled(g, was), g.slice(sizes, [axis + 1], [END])]);
  }

  /** Repeats what is the same for every sample on `axis`, such as a class token. */
  private repeated(g: GraphBuilder, x: Value, axis: number, count: Value): Value {
    const size = x.dims?.[axis];
    if (typeof size !== 'number' || !isUniform(g, x, axis)) return x;
    return g.expand(
      size === 1 ? x : g.slice(x, [0], [1], [axis]),
      x.dims!.map((_, other) => (other === axis ? count : 1)),
    );
  }

  private reshape({ g, node, inputs: [x, shape], emit }: Match): Results | undefined {
    const from = this.batchAxis(x);
    const sizes = g.contentsOf(shape);
    if (from === undefined || !sizes) return undefined;
    const [old, result] = [x.name, node.outputs[0]].map((name) => this.fixed.value(name).dims);
    if (!isStatic(old) || !isStatic(result)) {
      const leads = from === 0 && sizes[0] === old![0];
      return leads ? emit('Reshape', [x, this.withBatch(g, shape, 0, old![0] as number)]) : undefined;
    }
    const computed = sizes.findIndex((size) => typeof size !== 'number');
    return this.viewed(g, x, result, computed >= 0 ? computed : undefined);
  }

  /** torch.export writes a change of memory layout as a flat tensor from which every element is picked in turn. */
  private gather({ g, inputs: [x, indices] }: Match): Results | undefined {
    const picks = this.batchAxis(x) === 0 && x.dims!.length === 1 ? g.constantOf(indices) : undefined;
    if (!picks || picks.data.length !== this.fixed.value(x.name).dims![0] || picks.dims.length === 0)
      return undefined;
    return toNumbers(picks).every((index, i) => index === i) ? this.viewed(g, x, picks.dims) : undefined;
  }

  /** `x`, whose sizes were all fixed, in the shape that was `result`. `axis` is that of the batch, if it is known. */
  private viewed(g: GraphBuilder, x: Value, result: readonly number[], axis?: number): Value | undefined {
    const from = this.batchAxis(x)!;
    const old = this.fixed.value(x.name).dims as number[];
    const before = elementCount(old.slice(0, from)) * (this.outer.get(x.dims![from]) ?? 1);
    const to = axis ?? axisHolding(result, before, this.size);
    if (to === undefined) return undefined;
    const y = g.reshape(
      x,
      result.map((size, i) => (i === to ? this.scaled(g, size) : size)),
    );
    if (result[to] === this.size) return y;
    // Inference gives frames × batch and batch × heads one name where their sizes agree.
    const outer = before / elementCount(result.slice(0, to));
    const merged = `?${outer} × batch in ${result[to]}`;
    this.outer.set(merged, outer);
    return g.assume(y, y.dims!.with(to, merged));
  }

  private expand({ g, inputs: [x, shape], emit }: Match): Results | undefined {
    const [from, sizes] = [this.batchAxis(x), g.contentsOf(shape)];
    if (from === undefined || !sizes) return undefined;
    const axis = from + sizes.length - x.dims!.length;
    const was = sizes[axis];
    return typeof was === 'number' && was > 1
      ? emit('Expand', [x, this.withBatch(g, shape, axis, was)])
      : undefined;
  }

  private resize({ g, node, inputs, emit }: Match): Results | undefined {
    const [x, , , sizes] = inputs;
    const was = sizes && g.contentsOf(sizes)?.[0];
    if (this.batchAxis(x) !== 0 || typeof was !== 'number' || node.attributes.axes) return undefined;
    return emit('Resize', inputs.with(3, this.withBatch(g, sizes, 0, was)));
  }

  /** Without axes, it is held to those that it dropped, so that the rank stays known. */
  private squeeze({ g, inputs: [x, axes], emit }: Match): Results | undefined {
    if (axes || this.batchAxis(x) === undefined) return undefined;
    const ones = this.fixed.value(x.name).dims!.flatMap((size, axis) => (size === 1 ? [axis] : []));
    return ones.length > 0 ? emit('Squeeze', [x, g.ints(ones)]) : x;
  }

  private concat({ g, node, inputs, emit }: Match): Results | undefined {
    const batched = inputs.find((part) => this.batchAxis(part) !== undefined);
    if (!batched) return undefined;
    const axis = this.batchAxis(batched)!;
    if ((requiredAttribute(node, 'axis', 'int') - axis) % batched.dims!.length === 0) return undefined;
    return emit(
      'Concat',
      inputs.map((part) => this.repeated(g, part, axis, g.dim(batched, axis))),
    );
  }

  /** The lengths and the initial states. */
  private recurrent({ g, node, inputs, emit }: Match): Results | undefined {
    const axis = attribute(node, 'layout', 'int', 0) ? 0 : 1;
    if (this.batchAxis(inputs[0]) !== axis) return undefined;
    const axes: Record<number, number> = { 4: 0, 5: axis, 6: axis };
    const count = g.dim(inputs[0], axis);
    return emit(
      node.opType,
      inputs.map((x, i) => (x && i in axes ? this.repeated(g, x, axes[i], count) : x)),
    );
  }

  /** Each sample draws its own numbers. */
  private random({ g, node, inputs: [like], emit }: Match): Results | undefined {
    const dims = like ? like.dims : requiredAttribute(node, 'shape', 'ints');
    if (!isStatic(dims) || dims[0] !== this.size || dims.length < 2) return undefined;
    const shape = [this.scaled(g, this.size), ...dims.slice(1)];
    if (like) return emit(node.opType, [g.expand(g.slice(like, [0], [1]), shape)]);
    return emit(`${node.opType}Like`, [g.filled(shape, 0)], { shape: undefined });
  }
}

/** Forgets the declared sizes that may hold the batch. */
function loosen(graph: Graph, size: number): void {
  const loose = (value: Value): Value => ({
    ...value,
    dims: value.dims?.map((dim) => (typeof dim === 'number' && dim % size === 0 ? null : dim)),
  });
  for (const inner of [graph, ...allNodes(graph.nodes).flatMap(subgraphsOf)]) {
    inner.valueInfo = inner.valueInfo.map(loose);
    inner.outputs = inner.outputs.map(loose);
  }
}

/** The first node that takes the batch and gives a result of fixed size, as `x[0]` does. */
function findObstacle(g: TypedGraph, opening: Opening): Node | undefined {
  const isBatched = (name: string): boolean => name !== '' && opening.batchAxis(g.value(name)) !== undefined;
  return g.graph.nodes.find(({ opType, inputs, outputs: [result] }) => {
    // CastLike reads only the type of its second input.
    const operands = opType === 'CastLike' ? inputs.slice(0, 1) : inputs;
    if (REDUCES.test(opType) || !result || !operands.some(isBatched)) return false;
    return isStatic(g.value(result).dims);
  });
}

/**
 * Frees a batch size that the export fixed, on the first axis of the inputs of an opset-18 model. It edits the model,
 * unless its batch is open already or it throws a `FixedBatchError`.
 */
export function openBatch(model: Model): Model {
  const inputs = model.graph.inputs.filter(({ name, dims }) => name !== RANDOM_STATE && dims?.length);
  const first = inputs.find(({ dims }) => dims!.length > 1) ?? inputs.at(0);
  if (!first || inputs.some(({ dims }) => typeof dims![0] !== 'number')) return model;
  const size = first.dims![0] as number;
  const refusal = `The batch size stays ${size}`;
  if (size === 0 || readTrainingInfo(model)?.losses.length) {
    throw new FixedBatchError(
      `${refusal}, which the losses were converted for. Convert the model with a name for that size.`,
    );
  }

  const { graph } = copyModel(model);
  unshareSubgraphs(graph);
  const taken = new Set(graph.inputs.flatMap(({ dims }) => dims ?? []));
  const batch = taken.has('N') ? 'batch' : 'N';
  graph.inputs = graph.inputs.map((input) =>
    inputs.includes(input) && input.dims![0] === size
      ? { ...input, dims: input.dims!.with(0, batch) }
      : input,
  );
  loosen(graph, size);
  const opening = new Opening(builderFor(model.graph), first.name, size);
  rewrite(graph, opening.rules, { shapes: CUSTOM_SHAPES });
  prune(graph);

  const g = builderFor(graph);
  const obstacle = findObstacle(g, opening);
  if (obstacle) {
    throw new FixedBatchError(
      `${refusal}, which the ${describeNode(obstacle)} relies on. Export the model with a dynamic batch axis.`,
    );
  }
  graph.outputs = graph.outputs.map(({ name, type }) => ({
    name,
    type,
    dims: withoutPrivateDims(g.value(name).dims),
  }));
  model.graph = graph;
  return model;
}
