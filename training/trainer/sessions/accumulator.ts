import {
  buildSummingGraph,
  buildUpdateGraph,
  emptySums,
  type SummingGraph,
  type UpdateGraph,
} from '../../step/accumulation.js';
import type { StepConfig, StepGraph } from '../../step/build.js';
import type { Backend } from '../backend.js';
import { State } from '../state/state.js';
import { compile, runProgram, scalarFeed, type Entries, type Program } from './program.js';

/** Sums the gradients of several batches, apart from the Trainer's state. It costs nothing until it is used. */
export class Accumulator {
  private summing?: Program<SummingGraph>;
  private update?: Program<UpdateGraph>;
  private sums?: State;

  constructor(
    private readonly backend: Backend,
    private readonly config: StepConfig,
    private readonly state: State,
  ) {}

  /** Runs each forward and backward pass. Gives the program that finishes the step, and the sums to feed it. */
  async run(passes: readonly Entries[]): Promise<[Program<StepGraph>, Entries]> {
    const { backend, config } = this;
    const summing = (this.summing ??= await compile(backend, () => buildSummingGraph(config)));
    const update = (this.update ??= await compile(backend, () => buildUpdateGraph(config)));
    const sums = (this.sums ??= new State(backend, emptySums(config.spec)));
    for (const [position, feeds] of passes.entries()) {
      // After the first batch, the running statistics come with the sums.
      const weights = this.state.feeds(summing.reads.filter(({ key }) => position === 0 || !sums.has(key)));
      const all = [...feeds, ...weights, scalarFeed(backend, summing.position, position)];
      sums.accept(summing.state, await runProgram(summing, sums, all));
    }
    return [update, [...sums.feeds(update.reads), scalarFeed(backend, update.count, passes.length)]];
  }

  async release(): Promise<void> {
    this.sums?.release();
    await this.summing?.session.release();
    await this.update?.session.release();
  }
}
