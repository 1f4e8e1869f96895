import type { KernelOp } from '../../../custom-ops/definitions/custom-op.js';
import { builderFor, CUSTOM_SHAPES } from '../../../custom-ops/definitions/index.js';
import { hasAll, type StepOps } from '../../../custom-ops/definitions/step/index.js';
import { isPlainCopy, producersOf, prune, renameTensors } from '../../../graph/edit.js';
import type { Graph, Node, Value } from '../../../graph/model.js';
import { rewrite } from '../../../graph/rewrite/rewrite.js';
import type { Rule } from '../../../graph/rewrite/rule.js';
import { isStatic } from '../../../graph/shapes/dims.js';

/** A rule of the step. One that only changes step ops which are there already needs none. */
export interface Fusion extends Rule {
  /** The step ops that it brings in, with those of their gradients. A device that lacks one keeps standard nodes. */
  needs?: readonly KernelOp[];
}

export function needing(ops: readonly KernelOp[], fusion: Fusion): Fusion {
  return { ...fusion, needs: [...ops, ...(fusion.needs ?? [])] };
}

/** Lets nodes read past copies, which would keep patterns from seeing who reads what. */
function bypassCopies(graph: Graph): void {
  const origins = new Map<string, string>();
  for (const node of graph.nodes) {
    node.inputs = node.inputs.map((name) => origins.get(name) ?? name);
    if (isPlainCopy(node)) origins.set(node.outputs[0], node.inputs[0]);
  }
}

/** One rewrite of a step by the fusions that the device can run, after which nothing needless is left. */
export function runPass(graph: Graph, stepOps: StepOps, fusions: readonly Fusion[]): void {
  const rules = fusions.filter(({ needs = [] }) => hasAll(stepOps, needs));
  if (rules.length === 0) return;
  rewrite(graph, rules, { shapes: CUSTOM_SHAPES });
  bypassCopies(graph);
  prune(graph);
  // So that a rule knows the constants of a node's readers too.
  const isConstant = ({ opType }: Node): boolean => opType === 'Constant';
  graph.nodes = [...graph.nodes.filter(isConstant), ...graph.nodes.filter((node) => !isConstant(node))];
}

/** An Identity that names an output copies it, so the node before takes that name where it is free to. */
export function skipOutputCopies(graph: Graph): void {
  const producers = producersOf(graph);
  const outputs = new Set(graph.outputs.map(({ name }) => name));
  const renames = new Map<string, string>();
  graph.nodes = graph.nodes.filter(({ opType, inputs: [from], outputs: [to] }) => {
    const spare =
      opType === 'Identity' &&
      outputs.has(to) &&
      producers.has(from) &&
      !outputs.has(from) &&
      !renames.has(from);
    if (spare) renames.set(from, to);
    return !spare;
  });
  renameTensors(graph, renames);
}

/**
 * The `sizes` of the step's Resize nodes. onnxruntime knows no rank behind a step op, and takes a list whose length it
 * does not know for an empty one.
 */
export function resizeTargets(graph: Graph): Value[] {
  const names = new Set(
    graph.nodes.flatMap(({ opType, inputs }) => (opType === 'Resize' && inputs[3]) || []),
  );
  if (names.size === 0) return [];
  const g = builderFor(graph);
  return [...names].map((name) => g.value(name)).filter(({ dims }) => isStatic(dims));
}
