/** Orders a graph's nodes into stages, so that it takes as few onnxruntime sessions as possible. */
import { readsOf } from '../../../graph/edit.js';
import type { Node } from '../../../graph/model.js';

/** What runs a node. Stages take turns in this order, and empty turns are dropped. */
const TARGETS = ['kernel', 'wasm', 'webgpu'] as const;

export type Target = (typeof TARGETS)[number];

export interface Turn {
  target: Target;
  nodes: Node[];
}

/** These often give far less than they read, so putting them off would keep their inputs alive for nothing. */
const SHRINKING = /^(Conv|MatMul|Gemm|Einsum|Reduce)/;

export interface Constraints {
  targetOf(node: Node): Target;
  /** The nodes for which it holds stay in their order among themselves. */
  keepsOrder(node: Node): boolean;
  /** The tensors that a kernel must know on the host before its stage starts. */
  readsBack(node: Node): string[];
}

/** `nodes` is in topological order. */
export function schedule(nodes: readonly Node[], constraints: Constraints): Turn[] {
  const turns = earliestTurns(nodes, constraints);
  postpone(nodes, turns);
  const stages = new Map<number, Turn>();
  for (const [node, turn] of turns) {
    if (!stages.has(turn)) stages.set(turn, { target: targetAt(turn), nodes: [] });
    stages.get(turn)!.nodes.push(node);
  }
  return [...stages].sort(([a], [b]) => a - b).map(([, stage]) => stage);
}

function targetAt(turn: number): Target {
  return TARGETS[turn % TARGETS.length];
}

/** This leaves one session for each stretch of standard nodes on the path that has most: no order needs fewer. */
function earliestTurns(
  nodes: readonly Node[],
  { targetOf, keepsOrder, readsBack }: Constraints,
): Map<Node, number> {
  const turns = new Map<Node, number>();
  const madeAt = new Map<string, number>();
  let lastOrdered = 0;
  for (const node of nodes) {
    const target = targetOf(node);
    const awaited = target === 'kernel' ? readsBack(node).map((name) => (madeAt.get(name) ?? -1) + 1) : [];
    const floor = Math.max(keepsOrder(node) ? lastOrdered : 0, ...awaited);
    let turn = readsOf(node).reduce((latest, name) => Math.max(latest, madeAt.get(name) ?? 0), floor);
    while (targetAt(turn) !== target) turn++;
    if (keepsOrder(node)) lastOrdered = turn;
    turns.set(node, turn);
    for (const name of node.outputs) madeAt.set(name, turn);
  }
  return turns;
}

/** Moves a standard node to the last session before its first reader, so that fewer tensors cross between them. */
function postpone(nodes: readonly Node[], turns: Map<Node, number>): void {
  const taken = new Set(turns.values());
  const neededAt = new Map<string, number>();
  for (const node of nodes.toReversed()) {
    let turn = turns.get(node)!;
    const deadline = Math.min(...node.outputs.map((name) => neededAt.get(name) ?? Infinity));
    if (deadline < Infinity && targetAt(turn) !== 'kernel' && !SHRINKING.test(node.opType)) {
      turn = deadline - ((deadline - turn) % TARGETS.length);
      while (!taken.has(turn)) turn -= TARGETS.length;
      turns.set(node, turn);
    }
    for (const name of readsOf(node)) neededAt.set(name, Math.min(turn, neededAt.get(name) ?? Infinity));
  }
}
