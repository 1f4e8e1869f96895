import { InputError, printable, quote } from '../../../graph/errors.js';
import type { Dim, TensorType } from '../../../graph/model.js';
import { isPrivateDim, unknownDims } from '../../../graph/shapes/dims.js';
import { DATA_TYPES, isDataType } from '../../../graph/tensor/data-type.js';
import { toNumbers, type TensorData } from '../../../graph/tensor/tensor.js';
import { Described } from '../../lowerings/arguments.js';
import type { Hint } from '../../lowerings/hint.js';
import type { CheckedOperator } from '../../lowerings/lower-operator.js';
import { writesOf } from '../dataflow.js';

/** What a user says of a graph input. Whatever is left out is inferred. */
export type InputDescription = Partial<TensorType>;

/** With `name`, the inputs of a report can be given back. */
const DESCRIPTION_KEYS = ['type', 'dims', 'name'];

/** A number in quotes is refused, since it would pass for a name and leave the size open. */
function isDim(dim: unknown): dim is Dim {
  if (typeof dim === 'string') return Number.isNaN(Number(dim));
  return dim === null || (Number.isSafeInteger(dim) && Number(dim) >= 0);
}

function formatGiven(dims: unknown): string {
  const sizes = [dims].flat().map((dim) => (typeof dim === 'string' ? quote(dim) : printable(String(dim))));
  return Array.isArray(dims) ? `[${sizes}]` : sizes[0];
}

export function checkInputDescription(name: string, description: InputDescription): InputDescription {
  const subject = `The input ${quote(name)}`;
  if (typeof description !== 'object' || !description || Array.isArray(description)) {
    throw new InputError(`${subject} must be described as { type: 'float32', dims: ['N', 3, 224, 224] }.`);
  }
  const { type, dims } = description;
  // A whole tensor may stand for its description, whatever else it holds.
  const stray =
    type && dims ? undefined : Object.keys(description).find((key) => !DESCRIPTION_KEYS.includes(key));
  if (stray !== undefined)
    throw new InputError(`${subject} is described by type and dims, not ${quote(stray)}.`);
  if (type !== undefined && !isDataType(type)) {
    throw new InputError(
      `${subject} has the type ${quote(String(type))}. Use one of ${Object.keys(DATA_TYPES).join(', ')}.`,
    );
  }
  if (dims !== undefined && !(Array.isArray(dims) && dims.every(isDim))) {
    throw new InputError(
      `${subject} has the shape ${formatGiven(dims)}. Each size is a whole number from 0, or a name such as 'N'.`,
    );
  }
  return { type, dims: dims?.map((dim) => (isPrivateDim(dim) ? null : dim)) };
}

/** `first`, with its gaps filled from `second`. */
export function mergeHints(first: Hint = {}, second: Hint = {}): Hint {
  const other = second.dims?.length === first.dims?.length ? second.dims : undefined;
  return {
    type: first.type ?? second.type,
    dims: first.dims?.map((dim, axis) => dim ?? other?.[axis] ?? null) ?? second.dims,
  };
}

/** As `mergeHints`, but a fixed size beats a label. */
function combine(first: Hint = {}, second: Hint = {}): Hint {
  const fixed = first.dims?.map((dim) => (typeof dim === 'number' ? dim : null));
  return mergeHints(mergeHints({ ...first, dims: fixed }, second), first);
}

/** What a hint on an operator's output says of its input at `index`. */
function passedBack({ lowering }: CheckedOperator, { type, dims }: Hint, index: number): Hint {
  if (!lowering.keeps || lowering.weights?.includes(index)) return {};
  const sameShape = lowering.keeps === 'shape' && index === 0;
  // A test gives bool whatever it is given.
  return {
    type: type === 'bool' ? undefined : type,
    dims: dims && (sameShape ? dims : unknownDims(dims.length)),
  };
}

/** A trace keeps even fixed arguments in tensors. Those that are stored can give hints like any other. */
function withStoredArguments(
  args: CheckedOperator['args'],
  weightNamed: (name: string) => TensorData | undefined,
): CheckedOperator['args'] {
  const resolve = (value: unknown): unknown => {
    const stored = value instanceof Described ? value.tensors.map(weightNamed) : [undefined];
    const isList = (tensor?: TensorData): tensor is TensorData =>
      tensor?.dims.length === 1 && tensor.dims[0] <= 64;
    return stored.every(isList) ? stored.flatMap(toNumbers) : value;
  };
  return Object.fromEntries(Object.entries(args).map(([name, value]) => [name, resolve(value)]));
}

/** What their uses say about the tensors that `operators` read and do not make. */
export function inferHints(
  operators: readonly CheckedOperator[],
  weightNamed: (name: string) => TensorData | undefined,
): Map<string, Hint> {
  const hints = new Map<string, Hint>();
  for (const checked of operators.toReversed()) {
    const { operator, lowering, args } = checked;
    const downstream = hints.get(operator.outputs[0]) ?? {};
    for (const name of writesOf(operator)) hints.delete(name);
    const expected =
      lowering.expects?.(withStoredArguments(args, weightNamed), (index) =>
        weightNamed(operator.inputs[index]),
      ) ?? [];
    operator.inputs.forEach((name, index) => {
      const hint = combine(expected[index], passedBack(checked, downstream, index));
      hints.set(name, combine(hint, hints.get(name)));
    });
  }
  return hints;
}

/** Equal names are equal sizes, so each input's labels become names of its own. */
export function withOwnLabels(name: string, { type, dims }: Hint = {}): Hint {
  return {
    type,
    dims: dims?.map((dim) => (typeof dim === 'string' ? `${name}_${dim}`.replace(/^\?/, '_') : dim)),
  };
}

/** How to describe the input `name`, in the words of both the command line and `convert`. */
export function howToDescribe(name: string): string {
  return (
    `--input ${printable(name)}=float32:N,3,224,224 or ` +
    `inputs: { ${quote(name)}: { type: 'float32', dims: ['N', 3, 224, 224] } }`
  );
}
