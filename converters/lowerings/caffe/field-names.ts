import type { Operator } from '../../network/operator.js';

/** Caffe's field for each Dragon argument that has another name. */
const FIELDS = new Map(
  Object.entries({
    coef: 'coeff',
    dilations: 'dilation',
    dims: 'shape',
    dsize: 'shape',
    high: 'max',
    ignore_labels: 'ignore_label',
    kernel_shape: 'kernel_size',
    low: 'min',
    mean_values: 'mean_value',
    momentum: 'moving_average_fraction',
    pads: 'pad',
    perm: 'order',
    pool_h: 'pooled_h',
    pool_w: 'pooled_w',
    prob: 'dropout_ratio',
    ratios: 'ratio',
    scales: 'scale',
    slice_points: 'slice_point',
    slope: 'negative_slope',
    strides: 'stride',
  }),
);

/** A problem with an operator, as the author of its layer would put it. */
export function inCaffesWords(problem: string, { inputs }: Operator): string {
  return problem
    .replace(/'(\w+)'/g, (quoted, name: string) =>
      FIELDS.has(name) && !inputs.includes(name) ? `'${FIELDS.get(name)}'` : quoted,
    )
    .replace('lacks the argument', 'lacks the field')
    .replace(/\bits input(s?)\b/, 'its bottom$1');
}
