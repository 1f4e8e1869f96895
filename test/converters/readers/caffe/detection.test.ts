// What the recorded cases leave out, against loops that follow each layer's definition.
import { describe, expect, it } from 'vitest';
import { SSD_OUTPUTS } from '../../../../graph/metadata/ssd.js';
import { readModel } from '../../../../graph/onnx/read.js';
import { range } from '../../../../graph/shapes/dims.js';
import { toNumbers, zeros } from '../../../../graph/tensor/tensor.js';
import { expectClose } from '../../../support/compare.js';
import { Random } from '../../../support/random.js';
import { expectRefusal } from '../support.js';
import { convertNet, floats, layer, run } from './nets.js';

describe('PriorBox', () => {
  const feeds = { map: zeros('float32', [2, 1, 1, 2]), image: zeros('float32', [2, 3, 10, 20]) };
  const priors = (more: string) =>
    run(layer('PriorBox', `prior_box_param { ${more} }`, { bottoms: ['map', 'image'] }), feeds);

  it('truncates sizes, drops repeated ratios and clips', async () => {
    const { y } = await priors(
      'min_size: 4.9 max_size: 9.5 aspect_ratio: [1, 4, 0.25] clip: true offset: 0.25',
    );
    const cell = (x: number) =>
      [
        [2, 2],
        [3, 3],
        [4, 1],
        [1, 4],
      ].flatMap(([w, h]) => [(x - w) / 20, (2.5 - h) / 10, (x + w) / 20, (2.5 + h) / 10]);
    const boxes = [...cell(2.5), ...cell(12.5)].map((corner) => Math.max(corner, 0));
    expectClose(y, floats([1, 2, 32], ...boxes, ...Array(32).fill(0.1)));
  });

  it('takes a stated image size and step', async () => {
    const { y } = await priors('min_size: 2 img_h: 4 img_w: 8 step_h: 2 step_w: 4 variance: 0.5');
    expectClose(y, floats([1, 2, 8], 1 / 8, 0, 3 / 8, 0.5, 5 / 8, 0, 7 / 8, 0.5, ...Array(8).fill(0.5)));
  });
});

describe('DetectionOutput', () => {
  const random = new Random(5);
  const [images, count, classes] = [2, 30, 3];
  const priors = range(0, count).map(() => {
    const [x, y] = [random.uniform(0, 0.5), random.uniform(0, 0.5)];
    return [x, y, x + random.uniform(0.1, 0.6), y + random.uniform(0.1, 0.6)];
  });
  const variance = [0.1, 0.15, 0.2, 0.25];
  const conf = random.tensor([images, count * classes], 'float32', () => random.uniform());
  const table = floats([1, 2, 4 * count], ...priors.flat(), ...priors.flatMap(() => variance));
  const defaults = {
    num_classes: classes,
    code_type: 'CORNER',
    background_label_id: 0,
    share_location: true,
    variance_encoded_in_target: false,
    confidence_threshold: 0.2,
    keep_top_k: -1,
    top_k: -1,
  };
  type Settings = typeof defaults;

  function decode(prior: number[], d: number[], code: string) {
    const size = (i: number) => prior[2 + (i % 2)] - prior[i % 2];
    if (code !== 'CENTER_SIZE')
      return prior.map((corner, i) => corner + d[i] * (code === 'CORNER' ? 1 : size(i)));
    return range(0, 4).map(
      (i) => prior[i % 2] + size(i) * (0.5 + d[i % 2] + (i < 2 ? -0.5 : 0.5) * Math.exp(d[2 + (i % 2)])),
    );
  }

  function overlap(a: number[], b: number[]) {
    const area = (box: number[]) => Math.max(box[2] - box[0], 0) * Math.max(box[3] - box[1], 0);
    const common = area(a.map((corner, i) => (i < 2 ? Math.max : Math.min)(corner, b[i])));
    return common && common / (area(a) + area(b) - common);
  }

  function detect(loc: number[], s: Settings) {
    const scores = toNumbers(conf);
    const bestOf = (rows: number[][], most: number) =>
      rows.toSorted((a, b) => b[2] - a[2]).slice(0, most < 0 ? undefined : most);
    return range(0, images).flatMap((n) => {
      const found = range(0, classes).flatMap((label) => {
        const rows = priors.map((prior, p) => {
          const at = 4 * (s.share_location ? n * count + p : (n * count + p) * classes + label);
          const d = variance.map((v, i) => loc[at + i] * (s.variance_encoded_in_target ? 1 : v));
          return [n, label, scores[(n * count + p) * classes + label], ...decode(prior, d, s.code_type)];
        });
        const kept: number[][] = [];
        for (const row of bestOf(
          rows.filter((r) => r[2] > s.confidence_threshold),
          s.top_k,
        ))
          if (kept.every((other) => overlap(row.slice(3), other.slice(3)) <= 0.3)) kept.push(row);
        return label === s.background_label_id ? [] : kept;
      });
      const best = bestOf(found, s.keep_top_k);
      return found.filter((row) => best.includes(row));
    });
  }

  function netOf({ top_k, ...settings }: Settings) {
    const fields = Object.entries(settings).map(([name, value]) => `${name}: ${value}`);
    const param = `detection_output_param { ${fields.join(' ')} nms_param { top_k: ${top_k} } }`;
    return layer('DetectionOutput', param, { bottoms: ['loc', 'conf', 'priors'] });
  }

  const feedsOf = (sets = 1) => ({ loc: random.tensor([images, 4 * count * sets]), conf, priors: table });

  it.each<Partial<Settings>>([
    {},
    { code_type: 'CENTER_SIZE', top_k: 6 },
    { code_type: 'CORNER_SIZE', keep_top_k: 5, background_label_id: 2 },
    { code_type: 'CENTER_SIZE', share_location: false, background_label_id: -1, top_k: 99, keep_top_k: 999 },
    { variance_encoded_in_target: true },
  ])('%j', async (changes) => {
    const settings = { ...defaults, ...changes };
    const feeds = feedsOf(settings.share_location ? 1 : classes);
    const rows = detect(toNumbers(feeds.loc), settings);
    expectClose((await run(netOf(settings), feeds)).y, floats([1, 1, rows.length, 7], ...rows.flat()));
  });

  it('gives each image a row of -1 when it finds nothing', async () => {
    const { y } = await run(netOf({ ...defaults, confidence_threshold: 1 }), feedsOf());
    expectClose(y, floats([1, 1, 2, 7], ...[0, 1].flatMap((n) => [n, ...Array(6).fill(-1)])));
  });

  it('is noted in the metadata, while it is an output', () => {
    const net =
      netOf({ ...defaults, background_label_id: 2 }) +
      layer('ReLU', '', { name: 'r', bottoms: ['y'], top: 'r' });
    const noted = (output: string) =>
      SSD_OUTPUTS.read(readModel(convertNet(net, feedsOf(), { outputs: [output] }).model));
    expect([noted('y'), noted('r')]).toEqual([{ output: 'y', backgroundLabel: 2, classes: 3 }, undefined]);
  });

  it('names a wrong num_classes', () => {
    expectRefusal(
      () => convertNet(netOf({ ...defaults, num_classes: 4 }), feedsOf()),
      /4 scores \('num_classes'\) for each of 30 priors/,
    );
  });
});

it('PSROIPooling takes each region from its own image, cut to the map', async () => {
  const [outputs, bins, height, width] = [2, 3, 5, 7];
  const maps = new Random(2).tensor([2, outputs * bins ** 2, height, width]);
  const rois = [
    [1, 2.5, 0, 11, 8.4],
    [0, -6, 3, 4, 30],
    [1, 5, 5, 2, 2],
    [0, 40, 40, 50, 50],
  ];
  const values = toNumbers(maps);
  const expected = rois.flatMap(([n, ...box]) => {
    const cells = (axis: number, bin: number, limit: number) => {
      const start = Math.round(box[axis]) / 2;
      const side = Math.max((Math.round(box[axis + 2]) + 1) / 2 - start, 0.1);
      return range(0, limit).filter(
        (at) => at >= Math.floor(start + (side * bin) / bins) && at < start + (side * (bin + 1)) / bins,
      );
    };
    return range(0, outputs * bins ** 2).map((channel) => {
      const plane = (n * outputs * bins ** 2 + channel) * height;
      const inBin = cells(1, Math.floor(channel / bins) % bins, height).flatMap((y) =>
        cells(0, channel % bins, width).map((x) => values[(plane + y) * width + x]),
      );
      return inBin.reduce((mean, value) => mean + value / inBin.length, 0);
    });
  });
  const param = `psroi_pooling_param { spatial_scale: 0.5 output_dim: ${outputs} group_size: ${bins} }`;
  const { y } = await run(layer('PSROIPooling', param, { bottoms: ['maps', 'rois'] }), {
    maps,
    rois: floats([4, 5], ...rois.flat()),
  });
  expectClose(y, floats([4, outputs, bins, bins], ...expected));
});
