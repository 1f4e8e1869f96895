import { InputError, quote } from '../../../graph/errors.js';
import { loweringOf } from '../../lowerings/index.js';
import { describeOperator } from '../../lowerings/lower-operator.js';
import { sourcesOf } from '../dataflow.js';
import type { Network, Operator, Weights } from '../operator.js';
import type { Problems } from '../problems.js';
import { howToDescribe, type InputDescription } from './input-types.js';

/** Where each tensor comes from that the graph reads before it writes it. */
export interface Sources {
  /** In the order of their first use, with what the user and the file say of them. */
  inputs: Map<string, { given?: InputDescription; declared?: InputDescription }>;
  /** Stored, or still to be made by a filler. */
  weights: Set<string>;
}

export interface SourceContext {
  network: Network;
  weights: Weights;
  given: ReadonlyMap<string, InputDescription>;
  lastWriters: ReadonlyMap<string, Operator>;
  problems: Problems;
  warnings: string[];
}

const MOST_NAMES = 8;

const FILLER_ADVICE =
  " To train from scratch, let the net's fillers make them with --initialize (the 'initialize' option), and add --phase train.";

/** Dragon's name for a Python number in an expression. */
export function isScalarName(name: string): boolean {
  return /^Const(_\d+)?:\d+$/.test(name);
}

function isCaffeBlobName(name: string): boolean {
  return /\/param:\d+$/.test(name);
}

function learntTensors(operators: readonly Operator[], { dialect }: Network): Set<string> {
  return new Set(
    operators.flatMap(
      (operator) => loweringOf(operator, dialect)?.weights?.map((i) => operator.inputs[i]) ?? [],
    ),
  );
}

function weightsAdvice(weights: Weights): string {
  if (weights.size === 0) return "Give the weights with --weights, or the 'weights' option of convert.";

  return `The weights hold ${listOf([...weights.keys()])}. Save every tensor that the graph reads, its constants included.`;
}

/** A tensor that nothing declares may be an input that its first reader overwrites. Anything else is a cycle. */
function cycleThrough(
  name: string,
  reader: Operator,
  { network, given, lastWriters }: SourceContext,
): Operator | undefined {
  const nothingDeclared = given.size === 0 && network.inputs.size === 0;
  return nothingDeclared && reader.outputs.includes(name) ? undefined : lastWriters.get(name);
}

/** Sorts the tensors that `operators` need into inputs and weights, and reports those that are neither. */
export function resolveSources(operators: readonly Operator[], context: SourceContext): Sources {
  const { network, weights, given, problems } = context;
  const learnt = learntTensors(operators, network);
  const sources: Sources = { inputs: new Map(), weights: new Set() };
  const advice = weightsAdvice(weights) + (network.fillers ? FILLER_ADVICE : '');
  for (const [name, reader] of sourcesOf(operators)) {
    const isLearnt = learnt.has(name) || isScalarName(name) || isCaffeBlobName(name);
    const declared = given.has(name) || (network.inputs.has(name) && !(isLearnt && weights.has(name)));
    const writer = cycleThrough(name, reader, context);
    if (!declared && (weights.has(name) || network.fillers?.has(name))) sources.weights.add(name);
    else if (!declared && writer) {
      problems.add(
        reader,
        `it reads ${quote(name)} before ${describeOperator(writer)} writes it, so the graph has a cycle or is out of order`,
        `If ${quote(name)} is an input, say so with ${howToDescribe(name)}.`,
      );
    } else if (!declared && isLearnt) problems.add(reader, `missing weight ${quote(name)}`, advice);
    else sources.inputs.set(name, { given: given.get(name), declared: network.inputs.get(name) });
  }
  checkGivenNames(sources, context);
  warnOfSurprises(sources, learnt, context);
  return sources;
}

function listOf(names: readonly string[]): string {
  const more = names.length > MOST_NAMES ? ` and ${names.length - MOST_NAMES} more` : '';
  return names.slice(0, MOST_NAMES).map(quote).join(', ') + more;
}

/** Only the weights tell an input from a constant, so a tensor too few or too many there would go unnoticed. */
function warnOfSurprises(
  sources: Sources,
  learnt: ReadonlySet<string>,
  { given, network, warnings }: SourceContext,
): void {
  const unnamed = [...sources.inputs]
    .filter(([, input]) => !input.given && !input.declared)
    .map(([name]) => name);
  if (unnamed.length > 0 && given.size + network.inputs.size > 0) {
    warnings.push(
      `These are neither declared nor among the weights, so they are inputs too: ${listOf(unnamed)}.`,
    );
  }
  const data = [...sources.weights].filter((name) => !learnt.has(name) && !isScalarName(name));
  if (sources.inputs.size === 0 && data.length > 0) {
    warnings.push(
      `The model has no inputs, since the weights hold ${listOf(data)}. Describe those that you mean to feed.`,
    );
  }
}

/** A name that fits nothing is a slip where an input is left undescribed, and else harmless. */
function checkGivenNames({ inputs }: Sources, { network, given, warnings }: SourceContext): void {
  if ([...given.keys()].every((name) => inputs.has(name))) return;
  const fed = sourcesOf(network.operators);
  const undescribed = [...inputs.keys()].some((name) => !given.has(name));
  for (const name of given.keys()) {
    if (fed.has(name) || network.inputs.has(name)) continue;
    const fault = `The graph has no input ${quote(name)}.`;
    if (!undescribed) warnings.push(fault);
    else throw new InputError(`${fault} Its inputs are ${listOf([...inputs.keys()])}.`);
  }
}
