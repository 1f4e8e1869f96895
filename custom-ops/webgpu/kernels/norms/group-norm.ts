/** Group norm with the channels last. Sums are taken for each channel of each sample, and then joined by group. */
import { elementCount } from '../../../../graph/tensor/tensor.js';
import { attribute, checkCounts, type Kernel, type KernelContext } from '../../kernel.js';
import { joined, type GpuTensor, type Parts } from '../../launch.js';
import { mapColumns, pairOf, reduceColumns, type Columns } from '../../shaders/columns.js';
import { floatsOf, widthFor, writing, type Width } from '../../shaders/elements.js';
import { dispatchForEach } from '../../shaders/generate.js';
import { activating, measureMoments, NORMALIZING, readingAll } from './moments.js';

interface Groups {
  width: Width;
  columns: Columns;
  /** `members` are the channels of a group. */
  sizes: { batch: number; pixels: number; channels: number; groups: number; members: number };
}

function groupsOf(context: KernelContext, x: GpuTensor, scale: GpuTensor): Groups {
  const [batch, pixels, channels] = [x.dims[0], elementCount(x.dims.slice(1, -1)), x.dims.at(-1)!];
  checkCounts({ scale }, channels);
  const groups = attribute(context, 'num_groups', 'int');
  const width = widthFor(channels, x);
  const columns = { outer: batch, length: pixels, inner: channels / width };
  return { width, columns, sizes: { batch, pixels, channels, groups, members: channels / groups } };
}

/** `NAME_of(column, k)`: entry `k` of the four that a table has for the group of each of the column's channels. */
function readingGroups(name: string, table: GpuTensor, { width, sizes }: Groups): Parts {
  const lanes = [0, 1, 2, 3]
    .slice(0, width)
    .map((lane) => `${name}[(${width} * column + ${lane}) / p.members][k]`);
  const reader = `fn ${name}_of(column: u32, k: u32) -> V { return V(${lanes}); }`;
  return joined({ reads: { [name]: [table, 'vec4f'] }, sizes }, reader);
}

/** What the passes over x share. */
function normalizing(
  context: KernelContext,
  groups: Groups,
  [x, scale, bias, statistics]: GpuTensor[],
): Parts {
  return joined(
    ...[floatsOf(groups.width), NORMALIZING, activating(attribute(context, 'activation', 'int'))],
    readingAll({ x, scale, bias }, groups.width),
    readingGroups('statistics', statistics, groups),
  );
}

const PRELUDE = /* wgsl */ `
  let norm = Norm(statistics_of(column, 0), statistics_of(column, 1), statistics_of(column, 2));
  let gain = scale(column % p.inner);
  let shift = bias(column % p.inner);`;

export const groupNorm: Kernel = (context, [x, scale, bias]) => {
  const groups = groupsOf(context, x, scale);
  const { width, columns, sizes } = groups;
  const moments = context.allocate('float32', [3, sizes.batch, sizes.channels]);
  measureMoments(context, x, columns, width, {
    ...writing('moments', moments, width),
    body: 'moments[column] = mean; moments[p.columns + column] = remainder; moments[2 * p.columns + column] = squares;',
  });
  const statistics = context.allocate('float32', [sizes.batch, sizes.groups, 4]);
  const merge = /* wgsl */ `
    let first = i * p.members;
    let plane = p.batch * p.channels;
    let pivot = moments(first);
    var offset = 0f;
    for (var c = first; c < first + p.members; c++) { offset += settled(moments(c) - pivot) + moments(plane + c); }
    offset /= f32(p.members);
    var squares = 0f;
    for (var c = first; c < first + p.members; c++) {
      let gap = settled(moments(c) - pivot) + moments(plane + c) - offset;
      squares += moments(2 * plane + c) + gap * gap * f32(p.pixels);
    }
    let mean = settled(pivot + offset);
    let count = f32(p.pixels) * f32(p.members);
    statistics[i] = vec4(mean, offset - settled(mean - pivot), inverseSqrt(squares / count + p.epsilon), count);`;
  const merging = joined(floatsOf(1), readingAll({ moments }, 1), writing('statistics', statistics, 4), {
    sizes,
    floats: { epsilon: attribute(context, 'epsilon', 'float') },
  });
  dispatchForEach(context, sizes.batch * sizes.groups, { ...merging, body: merge }, 'groups');
  const code = {
    ...normalizing(context, groups, [x, scale, bias, statistics]),
    prelude: PRELUDE,
    body: 'let value = activated(normalized(x(i), norm) * gain + shift);',
  };
  return [
    mapColumns(context, context.allocate('float32', x.dims), width, columns, code, 'normalize'),
    statistics,
  ];
};

export const groupNormGrad: Kernel = (context, [dy, ...inputs]) => {
  const [x, scale] = inputs;
  const groups = groupsOf(context, x, scale);
  const { width, columns, sizes } = groups;
  const shared = joined(normalizing(context, groups, inputs), readingAll({ dy }, width));
  const slope =
    'let unit = normalized(x(i), norm); let slope = before_activation(dy(i), unit * gain + shift);';
  const sums = context.allocate('float32', [2, sizes.batch, sizes.channels]);
  reduceColumns(context, {
    pass: 'sums',
    columns,
    type: pairOf(width),
    terms: {
      ...shared,
      prelude: PRELUDE,
      body: `${slope} let term = ${pairOf(width)}(slope * unit, slope);`,
    },
    totals: {
      ...joined(writing('sums', sums, width), { sizes: { plane: columns.outer * columns.inner } }),
      body: 'sums[column] = total[0]; sums[p.plane + column] = total[1];',
    },
  });

  // The first threads each take a channel, and the others a group of one sample.
  const [dscale, dbias] = [0, 1].map(() => context.allocate('float32', scale.dims));
  const means = context.allocate('float32', [sizes.batch, sizes.groups, 4]);
  const join = /* wgsl */ `
    let plane = p.batch * p.channels;
    var total = vec2f();
    if (i < p.channels) {
      for (var c = i; c < plane; c += p.channels) { total += vec2(sums(c), sums(plane + c)); }
      dscale[i] = total.x;
      dbias[i] = total.y;
    } else {
      let first = (i - p.channels) * p.members;
      for (var c = first; c < first + p.members; c++) { total += scale(c % p.channels) * vec2(sums(c), sums(plane + c)); }
      means[i - p.channels] = vec4(total / (f32(p.pixels) * f32(p.members)), 0, 0);
    }`;
  const joining = joined(
    readingAll({ sums, scale }, 1),
    writing('dscale', dscale),
    writing('dbias', dbias),
    writing('means', means, 4),
    { sizes },
  );
  dispatchForEach(context, sizes.channels + sizes.batch * sizes.groups, { ...joining, body: join }, 'groups');
  const code = {
    ...joined(shared, readingGroups('means', means, groups)),
    prelude: `${PRELUDE} let tilt = means_of(column, 0); let drift = means_of(column, 1);`,
    body: `${slope} let value = (slope * gain - (unit * tilt + drift)) * norm.inverse_deviation;`,
  };
  return [
    mapColumns(context, context.allocate('float32', x.dims), width, columns, code, 'input'),
    dscale,
    dbias,
  ];
};
