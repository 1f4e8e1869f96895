/** Cuts a model into stages: stretches that our kernels run, and pieces for onnxruntime. */
import { emptyGraph, producersOf, prune, readsOf } from '../../../graph/edit.js';
import { OPSET, type Graph, type Model, type Node, type Value } from '../../../graph/model.js';
import { isStatic } from '../../../graph/shapes/dims.js';
import { elementCount, type TensorData } from '../../../graph/tensor/tensor.js';
import type { TypedGraph } from '../../../graph/typed-graph.js';
import { isCustomDomain } from '../../definitions/index.js';
import { lowerForGpu, WEBGPU_RULES } from '../../lowering/index.js';
import { hasKernelFor } from '../../webgpu/kernels/index.js';
import { hostInputsOf, type Traceable } from '../../webgpu/recording/trace.js';
import { layoutFor, type Layout } from './layout.js';
import { lowerForWebGpu } from './lower-graph.js';
import { Placement, talksToPeers } from './placement.js';
import { schedule, type Turn } from './schedule.js';

export interface KernelStage extends Traceable {
  target: 'kernel';
}

export interface PieceStage {
  target: 'webgpu' | 'wasm';
  model: Model;
  /** Arithmetic on shapes, whose results would have to be read back if the GPU did it. */
  cpuNodes: string[];
  layout: Layout;
}

export type Stage = KernelStage | PieceStage;

export interface Partition {
  stages: Stage[];
  /** The tensor that holds each output of the model. */
  sources: Map<string, string>;
  /** Those that are outputs. Stages carry their own. */
  constants: Map<string, TensorData>;
}

export interface PartitionOptions {
  /** Whether the device has `shader-f16`. Our kernels do without it; onnxruntime's do not. */
  hasFloat16: boolean;
  hasPeers: boolean;
}

const LONGEST_SHAPE_LIST = 64;

/** onnxruntime takes the names of `cpuNodes` as one setting, of at most this many bytes. */
const LONGEST_SETTING = 8192;

export function graphOf(stage: Stage): Graph {
  return stage.target === 'kernel' ? stage.graph : stage.model.graph;
}

export function partition(given: Model, { hasFloat16, hasPeers }: PartitionOptions): Partition {
  const model = lowerForGpu(given, WEBGPU_RULES) ?? given;
  const hasOurOps = model.graph.nodes.some(({ domain }) => isCustomDomain(domain));
  if (model.opsets.get('') !== OPSET && !hasOurOps) return uncut(model);
  const { g, sources } = lowerForWebGpu(model, hasPeers);
  const placement = new Placement(g, hasFloat16);
  const cutter = new Cutter(model, g, placement.fixed);
  const turns = schedule(g.graph.nodes, {
    targetOf: (node) => placement.targetOf(node),
    keepsOrder: (node) => hasPeers && talksToPeers(node),
    readsBack: (node) => hostInputsOf(node).filter((name) => !cutter.repeats(name)),
  });
  // From the end, since a stage gives only what later ones read.
  const needed = new Set(sources.values());
  const stages = turns.toReversed().flatMap((turn) => {
    const stage = cutter.cut(turn, needed);
    for (const { name } of stage ? graphOf(stage).inputs : []) needed.add(name);
    return stage ?? [];
  });
  const constants = new Map([...g.graph.initializers].filter(([name]) => needed.has(name)));
  return { stages: stages.reverse(), sources, constants };
}

/** Our rules speak opset 18, and a model without our ops has no need of them. */
function uncut(model: Model): Partition {
  const { nodes, outputs, initializers } = model.graph;
  const sources = new Map(outputs.map(({ name }) => [name, name]));
  const layout = layoutFor(nodes, (name) => initializers.get(name)?.dims);
  return { stages: [{ target: 'webgpu', model, cpuNodes: [], layout }], sources, constants: new Map() };
}

/**
 * The names by which onnxruntime is told of `nodes`. Where their own are too long, they get numbers. Those that still
 * do not fit are left to onnxruntime's own choice, which may cost a read-back.
 */
function namesWithinLimit(graph: Graph, nodes: readonly Node[]): string[] {
  const own = nodes.map(({ name }) => name);
  if (new TextEncoder().encode(own.join('\n')).length <= LONGEST_SETTING) return own;
  const taken = new Set(graph.nodes.map(({ name }) => name));
  const names = new Map<Node, string>();
  for (let [number, length] = [0, 0]; names.size < nodes.length; number++) {
    const name = number.toString(36);
    if (taken.has(name)) continue;
    if ((length += name.length + 1) > LONGEST_SETTING) break;
    names.set(nodes[names.size], name);
  }
  graph.nodes = graph.nodes.map((node) => (names.has(node) ? { ...node, name: names.get(node)! } : node));
  return [...names.values()];
}

class Cutter {
  private readonly producers: Map<string, Node>;
  private readonly order: Map<Node, number>;

  /** Each stage repeats those of the `fixed` nodes that it needs. */
  constructor(
    private readonly model: Model,
    private readonly g: TypedGraph,
    private readonly fixed: ReadonlySet<Node>,
  ) {
    this.producers = producersOf(g.graph);
    this.order = new Map(g.graph.nodes.map((node, index) => [node, index]));
  }

  repeats(name: string): boolean {
    return this.fixed.has(this.producers.get(name)!);
  }

  /** Nothing, where no later stage reads what the turn makes. */
  cut({ target, nodes: own }: Turn, needed: ReadonlySet<string>): Stage | undefined {
    const { g } = this;
    const outputs = own.flatMap((node) => node.outputs).filter((name) => needed.has(name));
    if (outputs.length === 0) return undefined;
    const nodes = this.withRepeats(own);
    const made = new Set(nodes.flatMap((node) => node.outputs));
    const graph = { ...emptyGraph(this.model.graph.name), nodes };
    for (const name of new Set(nodes.flatMap(readsOf))) {
      const constant = g.graph.initializers.get(name);
      if (constant) graph.initializers.set(name, constant);
      else if (!made.has(name)) graph.inputs.push(g.value(name));
    }
    graph.outputs = outputs.map((name): Value => ({ name, type: g.value(name).type }));
    prune(graph, { inputs: true });

    const fixed = graph.nodes.filter((node) => this.fixed.has(node));
    if (target === 'kernel') {
      graph.valueInfo = fixed.flatMap(({ outputs }) => outputs.filter(Boolean).map((name) => g.value(name)));
      return {
        target,
        graph,
        fixed: new Set(fixed),
        hostOnly: new Set(fixed.filter((node) => !hasKernelFor(g, node))),
      };
    }
    const functions = this.model.functions.filter(
      ({ domain }) => target === 'wasm' || !isCustomDomain(domain),
    );
    const cpuNodes = namesWithinLimit(
      graph,
      fixed.filter((node) => this.isShapeArithmetic(node)),
    );
    const layout = layoutFor(graph.nodes, (name) => g.value(name).dims);
    return { target, model: { ...this.model, graph, functions }, cpuNodes, layout };
  }

  private withRepeats(own: readonly Node[]): Node[] {
    const nodes = new Set(own);
    for (const node of nodes) {
      for (const name of readsOf(node)) if (this.repeats(name)) nodes.add(this.producers.get(name)!);
    }
    return [...nodes].sort((a, b) => this.order.get(a)! - this.order.get(b)!);
  }

  /** Shape itself must stay where its input is. */
  private isShapeArithmetic(node: Node): boolean {
    if (node.opType === 'Shape' || !node.name) return false;
    const { dims } = this.g.value(node.outputs[0]);
    return isStatic(dims) && elementCount(dims) <= LONGEST_SHAPE_LIST;
  }
}
