import { InputError, quote } from '../../graph/errors.js';
import { inCaffesWords } from '../lowerings/caffe/field-names.js';
import { describeOperator } from '../lowerings/lower-operator.js';
import { howToCut, numberValues, outputFlags, outputsOfTheRest } from './cut.js';
import { readsOf, writesOf } from './dataflow.js';
import type { Operator } from './operator.js';

const MOST_LISTED = 200;
const MOST_CUTS = 3;

/** Gathers all that is wrong with a graph, so that the user learns of it at once. */
export class Problems {
  private readonly byOperator = new Map<Operator, string[]>();
  private readonly refused = new Set<Operator>();
  private readonly advice = new Set<string>();

  /** `problem` is a clause about the operator; `advice` is a sentence, given once at the end. */
  add(operator: Operator, problem: string, advice?: string): void {
    if (!this.byOperator.has(operator)) this.byOperator.set(operator, []);
    this.byOperator.get(operator)!.push(operator.layer ? inCaffesWords(problem, operator) : problem);
    if (advice) this.advice.add(advice);
  }

  /** As `add`, for a problem that no weights or description of the inputs can mend. */
  refuse(operator: Operator, problem: string): void {
    this.refused.add(operator);
    this.add(operator, problem);
  }

  concern(operator: Operator): boolean {
    return this.byOperator.has(operator);
  }

  /** Lists the problems in the order of `operators`, which are all the graph's. */
  throwIfAny(graphName: string, operators: readonly Operator[], outputs: readonly string[] = []): void {
    if (this.byOperator.size === 0) return;
    const listed = this.gravest(operators, MOST_LISTED);
    const lines = operators
      .filter((operator) => listed.has(operator))
      .map((operator) => `  ${describeOperator(operator)}: ${this.byOperator.get(operator)!.join('; ')}.`);
    const unlisted = this.byOperator.size - listed.size;
    if (unlisted > 0) lines.push(`  ... and ${unlisted} more operators.`);
    const heading = `Cannot convert ${graphName ? quote(graphName) : 'the graph'}:`;
    throw new InputError([heading, ...lines, ...this.advice, ...this.cuts(operators, outputs)].join('\n'));
  }

  /** The refused come first, so that hundreds of missing weights do not hide them. */
  private gravest(operators: readonly Operator[], most: number): Set<Operator> {
    const all = new Set([...this.refused, ...operators.filter((operator) => this.concern(operator))]);
    return new Set([...all].slice(0, most));
  }

  private cuts(operators: readonly Operator[], outputs: readonly string[]): string[] {
    const numbered = numberValues(operators, new Set(operators.flatMap(writesOf)));
    const [written, read] = [writesOf, readsOf].map((namesOf) => new Set(numbered.flatMap(namesOf)));
    const among = (set: ReadonlySet<Operator>): Operator[] =>
      numbered.filter((_, i) => set.has(operators[i]));
    const before = (operator: Operator): string[] => readsOf(operator).filter((name) => written.has(name));
    const refused = among(this.refused);
    const rest = refused.length > 0 ? outputsOfTheRest(numbered, new Set(refused), outputs) : [];
    const isOneCut = refused.length === 1 && outputFlags(rest) === outputFlags(before(refused[0]));
    const offersRest = rest.length > 0 && !isOneCut;
    const cuts = (refused.length > 0 ? refused : among(this.gravest(operators, MOST_CUTS)))
      .slice(0, MOST_CUTS)
      .map((operator) =>
        howToCut(
          describeOperator(operator),
          offersRest ? [] : before(operator),
          writesOf(operator).filter((name) => read.has(name)),
        ),
      );
    if (offersRest) cuts.push(`To convert the rest, give ${outputFlags(rest)}.`);
    return cuts.filter((sentence) => sentence !== undefined);
  }
}
