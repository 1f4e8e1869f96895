// Finds the lost arguments under which every node's shapes fit, and the outputs are as the file declares them.
import type { GraphBuilder } from '../../../graph/builder.js';
import { copyModel, traceBack } from '../../../graph/edit.js';
import { InputError, quote } from '../../../graph/errors.js';
import type { Model, Value } from '../../../graph/model.js';
import { formatDims } from '../../../graph/shapes/dims.js';
import { formatArguments, type Arguments, type Guess } from './guesses.js';
import { NodeLowering, type Choice, type ExportSettings } from './lower-nodes.js';

/** Every trial lowers the whole graph. This bounds them all together to some seconds. */
const MOST_NODES_TRIED = 200_000;
const NEAREST_PAIRED = 6;

type Picks = ReadonlyMap<string, Arguments>;

interface Trial {
  choices: ReadonlyMap<string, Choice>;
  /** How many nodes and outputs were found to fit. */
  progress: number;
  failure?: { error: InputError; tensors: readonly string[] };
}

export interface Solution {
  picks: Picks;
  /** The picks that others would have suited as well, or that are upstream of the failure. */
  doubts: Guess[];
  /** Where no picks fit. */
  error?: InputError;
}

const same = (a: Arguments, b: Arguments): boolean => JSON.stringify(a) === JSON.stringify(b);

function alternatives({ candidates, picked }: Choice): Arguments[] {
  return candidates.filter((candidate) => !same(candidate, picked));
}

function contradicts(g: GraphBuilder, { name, dims: declared }: Value): boolean {
  const { dims } = g.has(name) ? g.value(name) : {};
  if (!dims || !declared?.length) return false;
  const differs = (size: unknown, axis: number): boolean =>
    [size, declared[axis]].every(Number.isInteger) && size !== declared[axis];
  return dims.length !== declared.length || dims.some(differs);
}

/** One change, nearest first; then the same change at all nodes of a type; then two changes. */
function* changesAmong(suspects: readonly Choice[]): Generator<[string, Arguments][]> {
  const singles = suspects.flatMap((choice) =>
    alternatives(choice).map((args): [string, Arguments] => [choice.node.outputs[0], args]),
  );
  yield* singles.map((single) => [single]);
  for (const type of new Set(suspects.map((choice) => choice.type)))
    yield suspects
      .filter((choice) => choice.type === type)
      .map((choice) => [choice.node.outputs[0], choice.candidates.at(-1)!]);
  const nearest = singles.slice(0, NEAREST_PAIRED);
  yield* nearest.flatMap((first, i) => nearest.slice(i + 1).map((second) => [first, second]));
}

function doubtOf(choice: Choice, other: Arguments): Guess {
  const { node, type, picked } = choice;
  const differing = (args: Arguments): Arguments =>
    Object.fromEntries(Object.entries(args).filter(([name]) => `${picked[name]}` !== `${other[name]}`));
  const taken = formatArguments(differing(picked)).map((text) => text.replace(/=$/, '=(none)'));
  return {
    node,
    type,
    doubt: `the export lost what its shape depends on, so ${taken.join(' and ')} is taken`,
    instead: differing(other),
  };
}

export function solveShapes(model: Model, settings: Omit<ExportSettings, 'pick'>): Solution {
  let trialsLeft = MOST_NODES_TRIED / (model.graph.nodes.length + 1);

  const attempt = (picks: Picks): Trial => {
    trialsLeft--;
    const pick: ExportSettings['pick'] = (output, candidates) =>
      candidates.find((args) => picks.has(output) && same(args, picks.get(output)!));
    const lowering = new NodeLowering({ ...settings, pick });
    const { choices, visited } = lowering;
    try {
      // Without declared shapes, which would stand in for those that inference cannot find.
      const g = lowering.run({ ...copyModel(model).graph, outputs: [] });
      const wrong = model.graph.outputs.filter((output) => contradicts(g, output));
      const progress = visited.length + model.graph.outputs.length - wrong.length + 1;
      if (wrong.length === 0) return { choices, progress };
      const [{ name, dims }] = wrong;
      const message = `The output ${quote(name)} comes out as ${formatDims(g.value(name).dims)}, but the file declares ${formatDims(dims)}.`;
      return { choices, progress, failure: { error: new InputError(message), tensors: [name] } };
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      return {
        choices,
        progress: visited.length,
        failure: { error, tensors: visited.at(-1)?.outputs ?? [] },
      };
    }
  };
  const picksOf = ({ choices }: Trial): [string, Arguments][] =>
    Array.from(choices, ([output, { picked }]) => [output, picked]);
  const open = ({ choices }: Trial): Choice[] =>
    [...choices.values()].filter((choice) => alternatives(choice).length > 0);
  const improve = (trial: Trial, suspects: readonly Choice[]): Trial | undefined => {
    for (const changes of changesAmong(suspects)) {
      if (trialsLeft <= 0) break;
      const next = attempt(new Map([...picksOf(trial), ...changes]));
      if (next.progress > trial.progress) return next;
    }
    return undefined;
  };

  let trial = attempt(new Map());
  while (trial.failure) {
    const upstream = new Set(
      traceBack(model.graph, trial.failure.tensors).nodes.map(({ outputs }) => outputs[0]),
    );
    const suspects = open(trial)
      .filter(({ node }) => upstream.has(node.outputs[0]))
      .reverse();
    const next = improve(trial, suspects);
    if (!next) {
      const doubts = suspects.map((choice) => doubtOf(choice, alternatives(choice)[0]));
      return { picks: new Map(picksOf(trial)), doubts, error: trial.failure.error };
    }
    trial = next;
  }
  const picks = picksOf(trial);
  const doubts = open(trial).flatMap((choice) => {
    const fits = (args: Arguments): boolean =>
      trialsLeft <= 0 || !attempt(new Map([...picks, [choice.node.outputs[0], args]])).failure;
    const other = alternatives(choice).find(fits);
    return other ? [doubtOf(choice, other)] : [];
  });
  return { picks: new Map(picks), doubts };
}
