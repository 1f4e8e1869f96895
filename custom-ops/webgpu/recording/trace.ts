/** Walks a graph with the shapes of one run, and has each node's kernel note its dispatches on a tape. */
import { describeNode } from '../../../graph/attributes.js';
import { readersOf, readsOf, traceBack } from '../../../graph/edit.js';
import { InputError } from '../../../graph/errors.js';
import type { Graph, Node } from '../../../graph/model.js';
import { DimAlgebra, isStatic } from '../../../graph/shapes/dims.js';
import { standardShapeRules } from '../../../graph/shapes/index.js';
import { factsOfConstant } from '../../../graph/shapes/layout.js';
import { operatorKey, type Facts, type ShapeRules } from '../../../graph/shapes/rule.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import { elementCount, type TensorData } from '../../../graph/tensor/tensor.js';
import { CUSTOM_SHAPES } from '../../definitions/index.js';
import { check, type KernelContext, type Peers } from '../kernel.js';
import { findKernel } from '../kernels/index.js';
import type { GpuTensor } from '../launch.js';
import { HostValues, type Evaluate } from './host-values.js';
import { Tape } from './tape.js';

const SHAPE_RULES: ShapeRules = { ...standardShapeRules, ...CUSTOM_SHAPES };

/** A larger result of shapes and constants is made on the GPU, if nothing needs it on the host. */
const LARGEST_ON_HOST = 2 ** 14;

/** A graph that our kernels run, with what is the same for all shapes. */
export interface Traceable {
  /** The types of all its inner tensors are in `valueInfo`. */
  graph: Graph;
  /** The nodes that depend on shapes and constants alone. */
  fixed: ReadonlySet<Node>;
  /** Those of them that have no kernel. */
  hostOnly: ReadonlySet<Node>;
}

export interface Feed {
  type: DataType;
  dims: readonly number[];
  /** For an input that a kernel reads on the host. */
  constant?: TensorData;
}

export interface TraceOptions {
  evaluate: Evaluate;
  peers?: Peers;
  /** The most bytes that a shader may bind at once. */
  largest: number;
}

/** The tensors that a node's kernel reads on the host. */
export function hostInputsOf(node: Node): string[] {
  return (findKernel(node)?.hostInputs ?? []).map((i) => node.inputs[i]).filter(Boolean);
}

function naming(node: Node, error: unknown): unknown {
  if (!(error instanceof InputError) || error.message.startsWith(describeNode(node))) return error;
  return new InputError(`${describeNode(node)}: ${error.message}`, { cause: error });
}

class Tracer {
  readonly tape: Tape;
  private readonly tensors = new Map<string, GpuTensor>();
  private readonly host: HostValues;
  private readonly algebra = new DimAlgebra();
  private readonly readers: Map<string, (Node | undefined)[]>;
  private readonly types: Map<string, DataType>;
  /** The fixed nodes that the host must compute, whatever their size. */
  private readonly neededOnHost: Set<Node>;

  constructor(
    private readonly source: Traceable,
    feeds: readonly Feed[],
    private readonly options: TraceOptions,
  ) {
    const { graph, fixed, hostOnly } = source;
    this.tape = new Tape(options.largest);
    this.readers = readersOf(graph);
    this.types = new Map(graph.valueInfo.map(({ name, type }) => [name, type]));
    const constants = new Map(graph.initializers);
    feeds.forEach(({ type, dims, constant }, i) => {
      const { name } = graph.inputs[i];
      this.tensors.set(name, this.tape.input(name, type, dims, constant));
    });
    for (const [name, data] of constants)
      this.tensors.set(name, this.tape.input(name, data.type, data.dims, data));
    this.host = new HostValues(constants, options.evaluate);
    const wanted = graph.nodes.flatMap((node) => (hostOnly.has(node) ? node.outputs : hostInputsOf(node)));
    this.neededOnHost = new Set(traceBack({ ...graph, nodes: [...fixed] }, wanted).nodes);
  }

  async run(): Promise<GpuTensor[]> {
    const { graph, fixed } = this.source;
    for (const node of graph.nodes) {
      await this.host.settle(hostInputsOf(node));
      if (!fixed.has(node) || !(await this.takeOnHost(node))) this.launch(node);
    }
    await this.host.settle();
    return graph.outputs.map(({ name }) => this.tensorOf(name));
  }

  /** A value that has been settled since its tensor was made comes with it. */
  private tensorOf(name: string): GpuTensor {
    const [tensor, constant] = [this.tensors.get(name)!, this.host.get(name)];
    if (!constant || tensor.constant) return tensor;
    this.tensors.set(name, { ...tensor, constant });
    return this.tensors.get(name)!;
  }

  private infer(node: Node): Facts[] {
    const factsOf = ({ type, dims, constant }: GpuTensor): Facts =>
      constant ? factsOfConstant(constant) : { type, dims };
    const inputs = node.inputs.map((name) => (name ? factsOf(this.tensorOf(name)) : undefined)) as Facts[];
    const results = [SHAPE_RULES[operatorKey(node)]?.({ node, inputs, algebra: this.algebra }) ?? []].flat();
    return node.outputs.map((name, i) => results[i] ?? { type: this.types.get(name)! });
  }

  private async takeOnHost(node: Node): Promise<boolean> {
    const { host, tape } = this;
    const results = this.infer(node);
    const isSmall = ({ dims }: Facts): boolean => isStatic(dims) && elementCount(dims) <= LARGEST_ON_HOST;
    if (!host.fold(node, results)) {
      const isCheap =
        results.every(isSmall) &&
        readsOf(node).every((name) => host.has(name) && isSmall(this.tensorOf(name)));
      if (!isCheap && !this.neededOnHost.has(node)) return false;
      host.putOff(node, results);
      if (!results.every(({ dims }) => isStatic(dims))) await host.settle();
    }
    node.outputs.forEach((name, i) => {
      const { type, dims } = host.get(name) ?? results[i];
      if (name)
        this.tensors.set(
          name,
          tape.table(type, dims as number[], () => host.get(name)!),
        );
    });
    return true;
  }

  private launch(node: Node): void {
    const { allocate, zeros, upload, dispatch, exchange, derived, gathered, resident } = this.tape;
    const inputs = node.inputs.map((name) => (name ? this.tensorOf(name) : undefined)) as GpuTensor[];
    let shapes: Facts[] | undefined;
    const context: KernelContext = {
      ...{ allocate, zeros, upload, dispatch, exchange, derived, gathered, resident },
      node,
      peers: this.options.peers,
      resultDims: (output = 0) => {
        const { dims } = (shapes ??= this.infer(node))[output];
        check(isStatic(dims) && dims.every((size) => size >= 0), 'Its inputs give it no shape.');
        return dims;
      },
      readsAlone: (input) =>
        this.readers.get(node.inputs[inputs.indexOf(input)])?.every((reader) => reader === node) ?? false,
    };
    try {
      const results = findKernel(node)!.run(context, inputs);
      check(node.outputs.length <= results.length, `It has at most ${results.length} outputs.`);
      node.outputs.forEach((name, i) => name && this.tensors.set(name, results[i]));
    } catch (error) {
      throw naming(node, error);
    }
  }
}

/** `feeds` are in the order of the graph's inputs, and `outputs` in that of its outputs. */
export async function trace(
  source: Traceable,
  feeds: readonly Feed[],
  options: TraceOptions,
): Promise<{ tape: Tape; outputs: GpuTensor[] }> {
  const tracer = new Tracer(source, feeds, options);
  return { outputs: await tracer.run(), tape: tracer.tape };
}
