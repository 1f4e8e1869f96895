import { InputError, quote } from '../../graph/errors.js';
import { describeOperator } from '../lowerings/lower-operator.js';
import { howToCut, numberValues } from './cut.js';
import { readsOf, writesOf } from './dataflow.js';
import type { Operator } from './operator.js';

const MOST_LISTED = 200;
const MOST_CUTS = 3;

/** Gathers all that is wrong with a graph, so that the user learns of it at once. */
export class Problems {
  private readonly byOperator = new Map<Operator, string[]>();
  private readonly advice = new Set<string>();

  /** `problem` is a clause about the operator; `advice` is a sentence, given once at the end. */
  add(operator: Operator, problem: string, advice?: string): void {
    if (!this.byOperator.has(operator)) this.byOperator.set(operator, []);
    this.byOperator.get(operator)!.push(problem);
    if (advice) this.advice.add(advice);
  }

  concern(operator: Operator): boolean {
    return this.byOperator.has(operator);
  }

  /** Lists the problems in the order of `operators`, which are all the graph's. */
  throwIfAny(graphName: string, operators: readonly Operator[]): void {
    if (this.byOperator.size === 0) return;
    const lines = operators
      .filter((operator) => this.concern(operator))
      .map((operator) => `  ${describeOperator(operator)}: ${this.byOperator.get(operator)!.join('; ')}.`);
    const unlisted =
      lines.length > MOST_LISTED ? [`  ... and ${lines.length - MOST_LISTED} more operators.`] : [];
    const heading = `Cannot convert ${graphName ? quote(graphName) : 'the graph'}:`;
    throw new InputError(
      [heading, ...lines.slice(0, MOST_LISTED), ...unlisted, ...this.advice, ...this.cuts(operators)].join(
        '\n',
      ),
    );
  }

  private cuts(operators: readonly Operator[]): string[] {
    const computed = new Set(operators.flatMap(writesOf));
    const numbered = numberValues(operators, computed);
    const [written, read] = [writesOf, readsOf].map((namesOf) => new Set(numbered.flatMap(namesOf)));
    const advice = numbered
      .filter((_, index) => this.concern(operators[index]))
      .slice(0, MOST_CUTS)
      .map((operator) =>
        howToCut(
          describeOperator(operator),
          readsOf(operator).filter((name) => written.has(name)),
          writesOf(operator).filter((name) => read.has(name)),
        ),
      );
    return advice.filter((sentence) => sentence !== undefined);
  }
}
