// From a backbone's maps to those that the heads read.
import { activate, add, convBlock, maxPool, type BlockStyle } from './layers.js';
import type { Feature, Scope } from './scope.js';

export interface NeckOptions extends BlockStyle {
  channels: number;
  /** How many maps a pyramid has. Those beyond the backbone's are made from its last. */
  levels: number;
  /** Whether padding makes each map just twice as large as the next. */
  aligned: boolean;
  /** An FPN's: how many of the finest maps are joined from the top down. */
  fused: number;
  /** An FPN's: its further maps come from the backbone's last, from its own last, or by taking every second pixel. */
  extra: 'input' | 'output' | 'subsample';
  /** A BiFPN's: its number of blocks, and whether it learns a weight for each term of a sum. */
  blocks: number;
  weighted: boolean;
}

export type Neck = (s: Scope, maps: readonly Feature[], options: NeckOptions) => Feature[];

function upsample(s: Scope, x: Feature, like: Feature, { aligned }: NeckOptions): Feature {
  const size: Record<string, string | number[]> = aligned
    ? { scales: [2, 2] }
    : { sizes_desc: s.op('Shape', [like.name]) };
  return s.apply('Resize', x, { mode: 'NEAREST', ...size });
}

export const fpn: Neck = (s, maps, options) => {
  const { channels, levels, fused, extra, norm, separable } = options;
  const laterals = maps.map((x, i) => convBlock(s.at('lateral_conv', i), x, channels, 1, { norm }));
  for (let i = Math.min(fused, maps.length) - 2; i >= 0; i--)
    laterals[i] = add(s, laterals[i], upsample(s, laterals[i + 1], laterals[i], options));
  const output = (x: Feature, level: number, stride: number): Feature =>
    convBlock(s.at('output_conv', level), x, channels, 3, { norm, separable, stride });
  const outputs = laterals.map((x, level) => output(x, level, 1));
  for (let level = maps.length; level < levels; level++) {
    const last = outputs[level - 1];
    if (extra === 'subsample') outputs.push(maxPool(s, last, 1, 2));
    else if (level > maps.length) outputs.push(output(activate(s, last, 'ReLU'), level, 2));
    else outputs.push(output(extra === 'input' ? maps[level - 1] : last, level, 2));
  }
  return outputs;
};

function halve(s: Scope, x: Feature): Feature {
  return maxPool(s, x, 3, 2, { pad: 1 });
}

function weigh(s: Scope, terms: readonly Feature[]): Feature[] {
  const shares = s.op('Softmax', [s.weight('weight', [terms.length])], { axis: 0 });
  return s.ops('Split', [shares], {}, terms.length).map((share, i) => s.apply('Mul', terms[i], {}, [share]));
}

/** A pass from the top down, then one from the bottom up, which also reads `skips`. */
function bifpnBlock(
  s: Scope,
  inputs: readonly Feature[],
  skips: readonly Feature[],
  options: NeckOptions,
): Feature[] {
  const { channels, norm, separable, activation = '', weighted } = options;
  const fuse = (pass: number, index: number, terms: readonly Feature[]): Feature => {
    const at = s.at(`output_fuse${pass}`, index);
    const sum = (weighted ? weigh(at, terms) : terms).reduce((a, b) => add(at, a, b));
    return convBlock(s.at(`output_conv${pass}`, index), activate(at, sum, activation), channels, 3, {
      norm,
      separable,
    });
  };
  const [maps, top] = [[...inputs], inputs.length - 1];
  for (let i = top - 1; i >= 0; i--)
    maps[i] = fuse(1, i, [upsample(s, maps[i + 1], inputs[i], options), inputs[i]]);
  for (let i = 1; i <= top; i++)
    maps[i] = fuse(2, i - 1, [halve(s, maps[i - 1]), skips[i], ...(i < top ? [maps[i]] : [])]);
  return maps;
}

export const bifpn: Neck = (s, maps, options) => {
  const { channels, levels, norm, blocks } = options;
  const lateral = (pass: number, index: number, x: Feature): Feature =>
    convBlock(s.at(`lateral_conv${pass}`, index), x, channels, 1, { norm });
  let outputs = maps.map((x, i) => lateral(1, i, x));
  for (let level = maps.length; level < levels; level++)
    outputs.push(halve(s, level === maps.length ? lateral(1, level, maps[level - 1]) : outputs[level - 1]));
  const skips = outputs.map((x, i) => (i > 0 && i < maps.length ? lateral(2, i - 1, maps[i]) : x));
  for (let block = 0; block < blocks; block++)
    outputs = bifpnBlock(s.at('blocks', block), outputs, block === 0 ? skips : outputs, options);
  return outputs;
};

/** The backbone's last two maps, and ever smaller ones after them. */
function ssdNeck(layers: readonly [channels: number, kernel: number, stride: number, pad: number][]): Neck {
  return (s, maps, { separable, norm, activation }) => {
    const [outputs, style] = [maps.slice(-2), { separable, norm, activation }];
    layers.forEach(([channels, kernel, stride, pad], i) => {
      const narrow = convBlock(s.at('blocks', 2 * i), outputs.at(-1)!, channels / 2, 1, style);
      outputs.push(convBlock(s.at('blocks', 2 * i + 1), narrow, channels, kernel, { ...style, stride, pad }));
    });
    return outputs;
  };
}

export const PYRAMIDS: Readonly<Record<string, Neck>> = { fpn, bifpn };

export const NECKS: Readonly<Record<string, Neck>> = {
  ...PYRAMIDS,
  ssd300: ssdNeck([
    [512, 3, 2, 1],
    [256, 3, 2, 1],
    [256, 3, 1, 0],
    [256, 3, 1, 0],
  ]),
  ssd512: ssdNeck([
    [512, 3, 2, 1],
    [256, 3, 2, 1],
    [256, 3, 2, 1],
    [256, 3, 2, 1],
    [256, 4, 1, 1],
  ]),
  ssdlite: ssdNeck([
    [512, 3, 2, 1],
    [256, 3, 2, 1],
    [256, 3, 2, 1],
    [128, 3, 2, 1],
  ]),
};
