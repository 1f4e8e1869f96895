import type { Dialect } from '../../network/operator.js';
import type { Schema } from '../protobuf/schema.js';

const DEVICE_OPTION: Schema = { device_type: [1, 'int'], device_id: [2, 'int'], random_seed: [3, 'int'] };

const ARGUMENT: Schema = {
  name: [1, 'string'],
  f: [2, 'float'],
  i: [3, 'int'],
  s: [4, 'string'],
  floats: [7, 'float'],
  ints: [8, 'int'],
  strings: [9, 'string'],
};

const OPERATOR_2019: Schema = {
  uid: [1, 'string'],
  input: [2, 'string'],
  output: [3, 'string'],
  name: [4, 'string'],
  type: [5, 'string'],
  arg: [6, ARGUMENT],
  device_option: [7, DEVICE_OPTION],
};

const OPERATOR_2024: Schema = {
  input: [1, 'string'],
  output: [2, 'string'],
  name: [3, 'string'],
  type: [4, 'string'],
  arg: [5, ARGUMENT],
  device_option: [6, DEVICE_OPTION],
};

export const GRAPH_DEF: Record<Dialect, Schema> = {
  2019: {
    name: [1, 'string'],
    op: [2, OPERATOR_2019],
    graph_type: [3, 'string'],
    device_option: [5, DEVICE_OPTION],
    arg: [6, ARGUMENT],
    input: [7, 'string'],
    output: [8, 'string'],
    gradient: [9, { cost: [1, 'string'], wrt: [2, 'string'], external: [3, 'string'] }],
  },
  2024: {
    op: [1, OPERATOR_2024],
    name: [2, 'string'],
    type: [3, 'string'],
    input: [4, 'string'],
    output: [5, 'string'],
    arg: [6, ARGUMENT],
    device_option: [7, DEVICE_OPTION],
  },
};

/** The name of an absent tensor. */
export const ABSENT: Record<Dialect, string> = { 2019: 'NULL', 2024: '' };

/** The backward operator that starts from a loss, and its argument holding each loss's weight. */
export const GRADIENT_SEED: Record<Dialect, { type: string; weights: string }> = {
  2019: { type: 'GradientGenerate', weights: 'defaults' },
  2024: { type: 'GradientFill', weights: 'values' },
};
