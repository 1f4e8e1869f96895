import type { InferenceSession, Tensor } from 'onnxruntime-common';
import { readsOf } from '../../../graph/edit.js';
import { InputError } from '../../../graph/errors.js';
import { RANDOM_STATE } from '../../../graph/metadata/training-info.js';
import type { Graph } from '../../../graph/model.js';
import { writeModel } from '../../../graph/onnx/write.js';
import { quoteAll } from '../../../graph/option-checks.js';
import { liftWeights } from '../../prepare/master-weights.js';
import { changingWeights, type TrainingSpec } from '../../prepare/training-spec.js';
import { seedRandomNodes } from '../../prepare/random/seeded.js';
import { testPhaseModel } from '../../prepare/test-phase.js';
import { averageKey } from '../../step/optimizers.js';
import type { Backend } from '../backend.js';
import { checkFeeds, pickFeeds, type Feeds } from '../feeds.js';
import { LabelCheck } from '../label-check.js';
import type { State } from '../state/state.js';

interface TestSession {
  session: InferenceSession;
  /** The input that takes each weight. */
  weights: Map<string, string>;
  labels: LabelCheck;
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
    private readonly spec: TrainingSpec,
    private readonly state: State,
  ) {}

  async run(feeds: Feeds, randomState: Tensor, outputs?: readonly string[]): Promise<Record<string, Tensor>> {
    const fed = checkFeeds(this.spec, feeds);
    const test = await this.sessionFor(outputs ?? this.usualOutputs(fed));
    const picked = pickFeeds(this.backend, this.spec, test.session.inputNames, feeds);
    await test.labels.check(feeds, randomState);
    const { session, weights } = test;
    return session.run(
      Object.fromEntries([
        ...picked,
        ...[...weights].map(([name, input]) => [input, this.state.get(this.keyOf(name))]),
        ...(session.inputNames.includes(RANDOM_STATE) ? [[RANDOM_STATE, randomState]] : []),
      ]),
    );
  }

  /** Where the state holds what the test phase uses for a weight: its moving average, if one is kept. */
  keyOf(weight: string): string {
    return this.state.has(averageKey(weight)) ? averageKey(weight) : weight;
  }

  /** The check of the labels that `outputs` depend on. */
  labelCheck(outputs: readonly string[]): LabelCheck {
    return new LabelCheck(this.spec, outputs, async (logits, feeds, randomState) => {
      const results = await this.run(feeds, randomState, [logits]);
      const { dims } = results[logits];
      results[logits].dispose();
      return dims;
    });
  }

  async release(): Promise<void> {
    for (const { session } of this.sessions.values()) await session.release();
  }

  private usualOutputs(fed: readonly string[]): string[] {
    const { model, outputs, losses, inputs } = this.spec;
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
      const model = testPhaseModel(this.spec.model, outputs);
      seedRandomNodes(model.graph);
      const used = changingWeights(this.spec).filter((name) => model.graph.initializers.has(name));
      const weights = liftWeights(model.graph, used);
      this.sessions.set(key, {
        weights,
        labels: this.labelCheck(outputs),
        session: await this.backend.createSession(writeModel(model)),
      });
    }
    return this.sessions.get(key)!;
  }
}
