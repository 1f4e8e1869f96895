// Which of a model's own tensors is its loss.
import { builderFor } from '../../../custom-ops/definitions/index.js';
import { reachedFromInputs, traceBack } from '../../../graph/edit.js';
import { readTrainingInfo } from '../../../graph/metadata/training-info.js';
import type { Graph, Model, Node } from '../../../graph/model.js';
import { isFloat } from '../../../graph/tensor/data-type.js';

export interface OwnLosses {
  losses: { name: string; weight: number }[];
  /** Else it is only the one scalar output that could be minimised. */
  areCertain: boolean;
}

const NAMED_AS_LOSS = /loss|objective|criterion|(^|[^a-z])(cost|mse|mae|nll|bce|ce|elbo)([^a-z]|$)/i;

/** No gradient passes these, so an accuracy or a count ends in one of them. */
const DISCRETE = new Set(
  'ArgMax ArgMin Equal Greater GreaterOrEqual Less LessOrEqual Shape Size Sign Round Floor Ceil'.split(' '),
);

/** Scalar outputs that some float input or weight moves smoothly. */
function smoothScalars({ graph }: Model): string[] {
  const g = builderFor(graph);
  const constants = new Set(
    graph.nodes.filter(({ opType }) => opType === 'Constant').map(({ outputs }) => outputs[0]),
  );
  const weights = [...graph.initializers.keys(), ...constants].map((name) => g.value(name));
  const inputs = [...graph.inputs, ...weights.filter(({ dims }) => dims?.length)].filter(({ type }) =>
    isFloat(type),
  );
  const passes = ({ opType }: Node): boolean => !DISCRETE.has(opType);
  const smooth = reachedFromInputs({ ...graph, inputs }, passes);
  const scalars = graph.outputs
    .map(({ name }) => g.value(name))
    .filter(({ type, dims }) => isFloat(type) && dims?.length === 0)
    .map(({ name }) => name);
  return scalars.filter((name) => smooth.has(name) || NAMED_AS_LOSS.test(name));
}

function followsLossNode(graph: Graph, tensor: string): boolean {
  return traceBack(graph, [tensor]).nodes.some(({ opType }) => opType.endsWith('Loss'));
}

/** The one that the others add up to, or that is called just "loss". */
function totalAmong(graph: Graph, names: readonly string[]): string | undefined {
  const isTotal = (name: string): boolean => {
    const { needed } = traceBack(graph, [name]);
    return names.every((other) => needed.has(other));
  };
  return names.find((name) => name.toLowerCase() === 'loss') ?? names.find(isTotal);
}

/** What the source graph recorded, or else the output that is named or computed as a loss. */
export function ownLossesOf(model: Model): OwnLosses {
  const recorded = readTrainingInfo(model)?.losses ?? [];
  if (recorded.length > 0) return { losses: recorded, areCertain: true };
  const scalars = smoothScalars(model);
  const named = scalars.filter((name) => NAMED_AS_LOSS.test(name));
  const marked = named.length > 0 ? named : scalars.filter((name) => followsLossNode(model.graph, name));
  const name = totalAmong(model.graph, marked) ?? (scalars.length === 1 ? scalars[0] : undefined);
  return { losses: name === undefined ? [] : [{ name, weight: 1 }], areCertain: marked.includes(name!) };
}
