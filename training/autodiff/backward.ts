import { describeNode } from '../../graph/attributes.js';
import type { GraphBuilder } from '../../graph/builder.js';
import { InputError, quote } from '../../graph/errors.js';
import type { Node, Value } from '../../graph/model.js';
import { operatorKey } from '../../graph/shapes/rule.js';
import { isFloat } from '../../graph/tensor/data-type.js';
import { differentiableInputs, downstreamOf, implicitInputs } from './flow.js';
import { NoGradient, type GradientRule, type GradientRules, type Gradients, type Pullback } from './rule.js';
import { gradientRules } from './rules/index.js';
import { zerosLike } from './shaping.js';
import { dropRecomputed, skipNeedlessProducts } from './simplify.js';

const MANY_OUTPUTS = new Set(['GRU', 'If', 'LSTM', 'Loop', 'RNN', 'Scan', 'Split']);

/** One walk from the losses back to the sources. */
class Sweep {
  /** For each forward node whose result a gradient node also gives: that tensor. */
  readonly recomputed = new Map<Node, string>();
  private readonly gradients = new Map<string, Value>();

  constructor(
    private readonly g: GraphBuilder,
    private readonly varying: ReadonlySet<string>,
    private readonly rules: ReadonlyMap<string, GradientRule>,
  ) {}

  gradientOf(name: string): Value | undefined {
    return this.gradients.get(name);
  }

  accumulate(name: string, part: Value): void {
    const { g } = this;
    const { type, dims } = g.value(name);
    const typed = g.cast(part, type);
    const shaped = dims ? g.assume(typed, dims) : typed;
    const earlier = this.gradients.get(name);
    this.gradients.set(name, earlier ? g.add(earlier, shaped) : shaped);
  }

  visit(node: Node): void {
    if (!node.outputs.some((name) => this.gradients.has(name))) return;
    const sources = differentiableInputs(this.g, node);
    const wants = sources.map((name) => this.varying.has(name));
    if (!wants.includes(true)) return;
    try {
      this.g.scope(`${node.name || node.opType}/gradient`, () => {
        this.apply(node, wants).forEach((part, i) => part && wants[i] && this.accumulate(sources[i], part));
      });
    } catch (cause) {
      if (!(cause instanceof NoGradient)) throw cause;
      throw new InputError(`Cannot differentiate ${describeNode(node)}: ${cause.message}.`, { cause });
    }
  }

  private apply(node: Node, wants: readonly boolean[]): Gradients {
    const { g } = this;
    const rule = this.rules.get(operatorKey(node));
    if (!rule) {
      throw new NoGradient(
        `there is no gradient rule for ${quote(operatorKey(node))}. Replace it, or train only what comes after it`,
      );
    }
    const dys = node.outputs.map((name) => this.gradients.get(name));
    if (!MANY_OUTPUTS.has(node.opType) && dys.slice(1).some(Boolean)) {
      throw new NoGradient('only its first output has a gradient, and the loss depends on another');
    }
    const [inputs, outputs] = [[...node.inputs, ...implicitInputs(g, node)], node.outputs].map(
      (names) => names.map((name) => (name ? g.value(name) : undefined)) as Value[],
    );
    const recomputed = ({ name }: Value): void => void this.recomputed.set(node, name);
    return rule({ g, node, inputs, outputs, y: outputs[0], dy: dys[0]!, dys, wants, recomputed, pullback });
  }
}

/** It takes no overrides: those are for kernels that are fused into the main graph. */
const pullback: Pullback = (g, sources, seeds, build) => {
  const start = g.graph.nodes.length;
  const results = build();
  const nodes = g.graph.nodes.slice(start);
  const names = sources.map(({ name }) => name);
  const sweep = new Sweep(g, downstreamOf(g, names, nodes), new Map(Object.entries(gradientRules)));
  seeds.forEach((seed, i) => seed && isFloat(seed.type) && sweep.accumulate(results[i].name, seed));
  for (const node of nodes.toReversed()) sweep.visit(node);
  return sources.map((source) => sweep.gradientOf(source.name) ?? zerosLike(g, source));
};

function checkFloats(g: GraphBuilder, names: readonly string[]): void {
  for (const { name, type } of names.map((name) => g.value(name))) {
    if (!isFloat(type)) {
      throw new InputError(`${quote(name)} is ${type}. Only floating-point tensors have gradients.`);
    }
  }
}

/**
 * Adds reverse-mode differentiation to the graph of `g`, and gives the gradient of each tensor in `wrt`.
 * `seeds` holds, for each loss, the gradient that arrives there, in the loss's shape. A tensor that no loss
 * reaches gets zeros. Two results may be one tensor, and unused nodes stay until the caller prunes the graph.
 */
export function backward(
  g: GraphBuilder,
  seeds: ReadonlyMap<string, Value>,
  wrt: readonly string[],
  overrides: GradientRules = {},
): Map<string, Value> {
  checkFloats(g, [...seeds.keys(), ...wrt]);
  const forward = [...g.graph.nodes];
  const sweep = new Sweep(
    g,
    downstreamOf(g, wrt),
    new Map(Object.entries({ ...gradientRules, ...overrides })),
  );
  for (const [loss, seed] of seeds) sweep.accumulate(loss, seed);
  for (const node of forward.toReversed()) sweep.visit(node);
  const results = wrt.map((name) => sweep.gradientOf(name) ?? zerosLike(g, g.value(name)));
  const simplified = skipNeedlessProducts(g, g.graph.nodes.slice(forward.length));
  dropRecomputed(g.graph, sweep.recomputed);
  return new Map(wrt.map((name, i) => [name, simplified(results[i])]));
}
