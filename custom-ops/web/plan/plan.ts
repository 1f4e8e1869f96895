/** Cuts a model at its custom nodes into kernels and pieces of standard ONNX. */
import { emptyGraph, producersOf, prune, readsOf } from '../../../graph/edit.js';
import { OPSET, type Model, type Node, type Value } from '../../../graph/model.js';
import { isStatic } from '../../../graph/shapes/dims.js';
import { elementCount, type TensorData } from '../../../graph/tensor/tensor.js';
import type { TypedGraph } from '../../../graph/typed-graph.js';
import { isCustomDomain } from '../../definitions/index.js';
import { lowerForGpu, WEBGPU_RULES } from '../../lowering/index.js';
import { findKernel } from '../../webgpu/kernels/index.js';
import { layoutFor, type Layout } from './layout.js';
import { lowerForWebGpu } from './lower-graph.js';
import { talksToPeers, targetOf } from './placement.js';
import { schedule, type Stage } from './schedule.js';

export interface KernelStep {
  target: 'kernel';
  node: Node;
}

export interface PieceStep {
  target: 'webgpu' | 'wasm';
  model: Model;
  /** Arithmetic on shapes, whose results would have to be read back if the GPU did it. */
  cpuNodes: string[];
  layout: Layout;
}

export type Step = KernelStep | PieceStep;

export interface Plan {
  steps: Step[];
  /** The tensor that holds each output of the model. */
  sources: Map<string, string>;
  /** Those that a kernel reads or that are outputs. Pieces carry their own. */
  constants: Map<string, TensorData>;
}

export interface PlanOptions {
  /** Whether the device has `shader-f16`. Our kernels do without it; onnxruntime's do not. */
  hasFloat16: boolean;
  hasPeers: boolean;
}

const LONGEST_SHAPE_LIST = 64;

export function readsOfStep(step: Step): string[] {
  return step.target === 'kernel' ? readsOf(step.node) : step.model.graph.inputs.map(({ name }) => name);
}

export function planModel(given: Model, { hasFloat16, hasPeers }: PlanOptions): Plan {
  const model = lowerForGpu(given, WEBGPU_RULES) ?? given;
  if (model.opsets.get('') !== OPSET && !model.graph.nodes.some(findKernel)) return uncut(model);
  const { g, sources } = lowerForWebGpu(model, hasPeers);
  const stages = schedule(
    g.graph.nodes,
    (node) => targetOf(g, node, hasFloat16),
    (node) => hasPeers && talksToPeers(node),
  );
  const cutter = new PieceCutter(model, g, stages);
  // From the end, since a piece gives only what later steps read.
  const needed = new Set(sources.values());
  const steps = stages.toReversed().flatMap(({ target, nodes }) => {
    const made: Step[] =
      target === 'kernel' ? nodes.map((node) => ({ target, node })) : cutter.cut(target, nodes, needed);
    for (const name of made.flatMap(readsOfStep)) needed.add(name);
    return made.toReversed();
  });
  const constants = new Map([...g.graph.initializers].filter(([name]) => needed.has(name)));
  return { steps: steps.reverse(), sources, constants };
}

/** Our rules speak opset 18, and a model without our ops has no need of them. */
function uncut(model: Model): Plan {
  const { nodes, outputs, initializers } = model.graph;
  const sources = new Map(outputs.map(({ name }) => [name, name]));
  const layout = layoutFor(nodes, (name) => initializers.get(name)?.dims);
  return { steps: [{ target: 'webgpu', model, cpuNodes: [], layout }], sources, constants: new Map() };
}

class PieceCutter {
  private readonly producers: Map<string, Node>;
  private readonly order: Map<Node, number>;
  /** Nodes that depend on shapes and constants alone. Each piece repeats them, and onnxruntime folds what it can. */
  private readonly repeatable = new Set<Node>();

  constructor(
    private readonly model: Model,
    private readonly g: TypedGraph,
    stages: readonly Stage[],
  ) {
    this.producers = producersOf(g.graph);
    this.order = new Map(g.graph.nodes.map((node, index) => [node, index]));
    for (const node of stages.flatMap(({ target, nodes }) => (target === 'webgpu' ? nodes : []))) {
      const isFixed = readsOf(node).every((name) => g.graph.initializers.has(name) || this.repeats(name));
      const isRandom = /^(Random|Bernoulli|Multinomial|Dropout)/.test(node.opType);
      if (node.opType === 'Shape' || (isFixed && !isRandom)) this.repeatable.add(node);
    }
  }

  /** Nothing, where no later step reads what `own` makes. */
  cut(target: PieceStep['target'], own: readonly Node[], needed: ReadonlySet<string>): PieceStep[] {
    const outputs = own.flatMap((node) => node.outputs).filter((name) => needed.has(name));
    if (outputs.length === 0) return [];
    const nodes = this.withRepeats(own);
    const made = new Set(nodes.flatMap((node) => node.outputs));
    const graph = { ...emptyGraph(this.model.graph.name), nodes };
    for (const name of new Set(nodes.flatMap(readsOf))) {
      const constant = this.g.graph.initializers.get(name);
      if (constant) graph.initializers.set(name, constant);
      else if (!made.has(name)) graph.inputs.push(this.g.value(name));
    }
    graph.outputs = outputs.map((name): Value => ({ name, type: this.g.value(name).type }));
    prune(graph, { inputs: true });

    const functions = this.model.functions.filter(
      ({ domain }) => target === 'wasm' || !isCustomDomain(domain),
    );
    const cpuNodes = graph.nodes.filter((node) => this.isShapeArithmetic(node)).map(({ name }) => name);
    const layout = layoutFor(graph.nodes, (name) => this.g.value(name).dims);
    return [{ target, model: { ...this.model, graph, functions }, cpuNodes, layout }];
  }

  private repeats(name: string): boolean {
    return this.repeatable.has(this.producers.get(name)!);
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
    if (!this.repeatable.has(node) || node.opType === 'Shape' || !node.name) return false;
    const { dims } = this.g.value(node.outputs[0]);
    return isStatic(dims) && elementCount(dims) <= LONGEST_SHAPE_LIST;
  }
}
