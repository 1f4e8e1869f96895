import { attribute as optional } from '../../../../graph/attributes.js';
import { elementCount } from '../../../../graph/tensor/tensor.js';
import { Activation } from '../../../definitions/step/normalization.js';
import { checkCounts, checkTypes, type Kernel, type KernelContext, type Peers } from '../../kernel.js';
import { joined, type GpuTensor } from '../../launch.js';
import { mapColumns, pairOf, reduceColumns } from '../../shaders/columns.js';
import { writing } from '../../shaders/elements.js';
import { gatherRows, synchronizingPeers } from '../collectives.js';
import { channelsOf, readingStatistics } from './batch-norm.js';
import { activating, readingAll } from './moments.js';

/** `[dscale, dbias]` of all ranks' batches, as the two rows of one tensor. */
function sumOverRanks(context: KernelContext, peers: Peers, own: readonly GpuTensor[]): GpuTensor {
  const gather = gatherRows(context, peers);
  return context.exchange(own, [2, elementCount(own[0].dims)], async ([dscale, dbias]) => {
    const rows = await gather(Float32Array.from([...dscale, ...dbias]));
    return rows[0].map((_, i) => rows.reduce((sum, row) => sum + row[i], 0));
  });
}

/** `bias` comes with an activation. `y` comes where a residual was added, whose gradient is then a fourth result. */
export const batchNormGrad: Kernel = (context, [dy, x, scale, statistics, bias, y]) => {
  const channels = channelsOf(context, x);
  const { count, columns, width } = channels;
  checkTypes({ dy }, x.type);
  checkTypes({ scale, statistics }, 'float32');
  checkCounts({ dy }, elementCount(x.dims));
  checkCounts({ scale }, count);
  checkCounts({ statistics }, 4 * count);

  const activation = optional(context.node, 'activation', 'int', Activation.none);
  const gates = activation !== Activation.none;
  const shared = joined(
    readingStatistics(statistics, channels),
    readingAll({ x }, width),
    activating(activation),
  );
  const parameters = gates && readingAll({ scale, bias }, width);
  const prelude = `let norm = norm_of(column); ${gates ? 'let gain = scale(column); let shift = bias(column);' : ''}`;
  const slope = `let unit = normalized(x(i), norm); var slope = ${gates ? 'before_activation(dy(i), unit * gain + shift)' : 'dy(i)'};`;

  const [dscale, dbias] = [0, 1].map(() => context.allocate('float32', [count]));
  const dresidual = y && context.allocate('float32', x.dims);
  reduceColumns(context, {
    pass: 'sums',
    columns,
    type: pairOf(width),
    terms: {
      ...joined(
        shared,
        parameters,
        readingAll({ dy, y }, width),
        dresidual && writing('dresidual', dresidual, width),
      ),
      prelude,
      body: /* wgsl */ `
        ${slope}
        ${y ? 'slope = select(V(), slope, y(i) > V()); dresidual[i] = slope;' : ''}
        let term = ${pairOf(width)}(slope * unit, slope);`,
    },
    totals: {
      ...joined(writing('dscale', dscale, width), writing('dbias', dbias, width)),
      body: 'dscale[column] = total[0]; dbias[column] = total[1];',
    },
  });

  const peers = synchronizingPeers(context);
  const sums = peers ? { sums: sumOverRanks(context, peers, [dscale, dbias]) } : { dscale, dbias };
  const [byScale, byBias] = peers
    ? ['sums(column)', 'sums(p.channels + column)']
    : ['dscale(column)', 'dbias(column)'];
  const code = {
    ...joined(shared, parameters, readingAll({ dy: dresidual ?? dy, scale, ...sums }, width)),
    prelude: /* wgsl */ `
      ${prelude}
      let factor = scale(column) * norm.inverse_deviation;
      let tilt = ${byScale} / count_of(column);
      let drift = ${byBias} / count_of(column);`,
    body: `${slope} let value = factor * (slope - (unit * tilt + drift));`,
  };
  const dx = mapColumns(context, context.allocate(x.type, x.dims), width, columns, code, 'input');
  return dresidual ? [dx, dscale, dbias, dresidual] : [dx, dscale, dbias];
};
