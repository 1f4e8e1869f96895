import type { InferenceSession, Tensor } from 'onnxruntime-common';
import { readsOf } from '../../graph/edit.js';
import { InputError } from '../../graph/errors.js';
import type { Graph } from '../../graph/model.js';
import { RANDOM_STATE } from '../../graph/training-info.js';
import { writeModel } from '../../graph/onnx/write.js';
import type { Backend } from './backend.js';
import { checkFeeds, pickFeeds, type Feeds } from './feeds.js';
import { quoteAll } from '../../graph/option-checks.js';
import { changingWeights, type Problem } from '../prepare/objective.js';
import type { State } from './state/state.js';
import { testPhaseModel } from '../prepare/test-phase.js';
import { liftWeights } from '../prepare/master-weights.js';

interface TestSession {
  session: InferenceSession;
  /** The input that takes each weight. */
  weights: Map<string, string>;
}

function computable(graph: Graph, fed: readonly string[]): string[] {
  const known = new Set([...fed, ...graph.initializers.keys(), RANDOM_STATE]);
  for (const node of graph.nodes) {
    if (readsOf(node).every((name) => known.has(name))) node.outputs.forEach((name) => known.add(name));
  }
  return graph.outputs.map(({ name }) => name).filter((name) => known.has(name));
}

/** Runs the test phase on the weights where they lie, with one session for each choice of outputs. */
export class Evaluator {
  private readonly sessions = new Map<string, TestSession>();
  private wholeGraph?: Graph;

  constructor(
    private readonly backend: Backend,
    private readonly problem: Problem,
    private readonly state: State,
  ) {}

  async run(feeds: Feeds, randomState: Tensor, outputs?: readonly string[]): Promise<Record<string, Tensor>> {
    const fed = checkFeeds(this.problem, feeds);
    const { session, weights } = await this.sessionFor(outputs ?? this.usualOutputs(fed));
    return session.run(
      Object.fromEntries([
        ...pickFeeds(this.backend, this.problem, session.inputNames, feeds),
        ...[...weights].map(([name, input]) => [input, this.state.get(name)]),
        ...(session.inputNames.includes(RANDOM_STATE) ? [[RANDOM_STATE, randomState]] : []),
      ]),
    );
  }

  async release(): Promise<void> {
    for (const { session } of this.sessions.values()) await session.release();
  }

  private usualOutputs(fed: readonly string[]): string[] {
    const { model, outputs, losses, inputs } = this.problem;
    const all = [...outputs, ...losses.map(({ name }) => name)];
    this.wholeGraph ??= testPhaseModel(model, all).graph;
    const found = computable(this.wholeGraph, fed);
    if (found.length > 0) return found;
    const missing = quoteAll([...inputs.keys()].filter((name) => !fed.includes(name)));
    throw new InputError(
      `No output can be computed without ${missing}. Feed them, or name the tensors to evaluate.`,
    );
  }

  private async sessionFor(outputs: readonly string[]): Promise<TestSession> {
    const key = JSON.stringify(outputs);
    if (!this.sessions.has(key)) {
      const model = testPhaseModel(this.problem.model, outputs);
      const used = changingWeights(this.problem).filter((name) => model.graph.initializers.has(name));
      const weights = liftWeights(model.graph, used);
      this.sessions.set(key, { weights, session: await this.backend.createSession(writeModel(model)) });
    }
    return this.sessions.get(key)!;
  }
}
