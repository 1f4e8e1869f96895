import { findLowering, OPERATOR_TYPES } from '../../../converters/lowerings/index.js';
import type { ArgumentValue, Dialect } from '../../../converters/network/operator.js';
import type { Random } from '../../support/random.js';
import type { OneOperator } from './support.js';

const WORDS = [
  'NHWC',
  'SAME',
  'SAME_UPPER',
  'AVG',
  'NONE',
  'MEAN',
  'LINEAR',
  'EDGE',
  'ARGMAX',
  'LT',
  'int32',
  'x0',
];

function drawArgument(random: Random): ArgumentValue {
  const number = () => random.pick([-5, -2, -1, 0, 0, 1, 1, 1, 2, 2, 3, 0.5, 2 ** 31 - 1]);
  return random.pick([
    number,
    number,
    () => Array.from({ length: random.int(0, 4) }, number),
    () => random.pick(WORDS),
  ])();
}

/** An operator whose arguments each pass their own check, on inputs of any shape. */
export function drawOperator(random: Random): OneOperator | undefined {
  const [type, dialect] = [random.pick(OPERATOR_TYPES), random.pick<Dialect>(['2019', '2024'])];
  const lowering = findLowering(type, dialect);
  if (!lowering) return undefined;
  const args = Object.entries(lowering.args ?? {}).flatMap(([name, argument]) => {
    if (argument.described && random.uniform() < 0.1) return [[`${name}_desc`, ['x0']]];
    const tries = Array.from({ length: argument.fallback ? 2 : 50 }, () => drawArgument(random));
    const fitting = tries.find((value) => argument.parse(value) !== undefined);
    return fitting === undefined ? [] : [[name, fitting]];
  });
  const [least, most] = lowering.inputs ?? [1, 1];
  const tensors = Array.from({ length: random.int(least, Math.min(most, 5)) }, (_, i) => {
    const dims = Array.from({ length: random.pick([0, 1, 1, 2, 3, 4, 4]) }, () =>
      random.pick([0, 1, 1, 2, 2, 2, 3]),
    );
    return [
      `x${i}`,
      random.tensor(dims, random.pick(['float32', 'float32', 'float32', 'float16', 'int64'])),
    ] as const;
  });
  const stored = tensors.filter((_, i) => i > 0 && random.uniform() < 0.5);
  const openAxis = random.int(0, 6);
  return {
    type,
    dialect,
    phase: random.pick(['train', 'test']),
    args: Object.fromEntries(args),
    inputs: Object.fromEntries(tensors.filter((tensor) => !stored.includes(tensor))),
    weights: Object.fromEntries(stored),
    reads: tensors.map(([name]) => name),
    open: (axis) => axis === openAxis || openAxis === 6,
    hidesRanks: random.uniform() < 0.25,
  };
}
