// A new detector is a SeetaDet config that no file holds.
import { InputError, quote } from '../../graph/errors.js';
import type { Preprocessing } from '../../graph/metadata/pictures.js';
import type { TensorData } from '../../graph/tensor/tensor.js';
import type { Weights } from '../network/operator.js';
import { readConfig, type Config } from '../readers/seetadet/config.js';
import { DETECTORS, SIDES, type Settings } from './defaults.js';

/** The keys that other options decide, and those options. */
const DECIDED = new Map([
  ['MODEL.TYPE', 'the kind of model'],
  ['MODEL.CLASSES', '--classes'],
  ['MODEL.PIXEL_MEAN', '--mean'],
  ['MODEL.PIXEL_STD', '--deviation'],
  ['BACKBONE.TYPE', '--backbone'],
]);

const KEEPING_STATISTICS = ['FrozenBN', 'Affine'];

export interface DetectorRequest {
  kind: keyof typeof DETECTORS;
  backboneType: string;
  classes: readonly string[];
  pictures: Pick<Preprocessing, 'mean' | 'deviation' | 'size' | 'resize'>;
  settings: Settings;
}

function sidesOf({ size, resize }: DetectorRequest['pictures']): Settings {
  const shorter = resize ?? (size ? Math.min(...size) : SIDES.resize);
  const longer = size ? Math.max(...size) : Math.round((shorter * SIDES.longestSide) / SIDES.resize);
  return {
    'TRAIN.SCALES': [shorter],
    'TRAIN.MAX_SIZE': longer,
    'TEST.SCALES': [shorter],
    'TEST.MAX_SIZE': longer,
  };
}

function nested(settings: Settings): object {
  const sections = new Map<string, object>();
  for (const [key, value] of Object.entries(settings)) {
    const [, section, name] = /^(\w+)\.(\w+)$/.exec(key) ?? [];
    if (!section)
      throw new InputError(`The setting ${quote(key)} must name a section and a key, as FPN.DIM does.`);
    sections.set(section, { ...sections.get(section), [name]: value });
  }
  return Object.fromEntries(sections);
}

export function detectorConfig({ kind, backboneType, classes, pictures, settings }: DetectorRequest): Config {
  const taken = Object.keys(settings).find((key) => DECIDED.has(key));
  if (taken) throw new InputError(`${taken} cannot be set. It follows from ${DECIDED.get(taken)}.`);
  const blueFirstBytes = (values: readonly number[]): number[] =>
    [2, 1, 0].map((i) => 255 * (values[i] ?? values[0]));
  const all = {
    ...DETECTORS[kind],
    ...sidesOf(pictures),
    'MODEL.CLASSES': ['__background__', ...classes],
    'MODEL.PIXEL_MEAN': blueFirstBytes(pictures.mean),
    'MODEL.PIXEL_STD': blueFirstBytes(pictures.deviation),
    'BACKBONE.TYPE': `${backboneType}.fpn`,
    ...settings,
  };
  const config = readConfig(JSON.stringify(nested(all)));
  if (KEEPING_STATISTICS.includes(config.BACKBONE.NORM)) return config;
  throw new InputError(
    `BACKBONE.NORM must keep the pretrained statistics: ${KEEPING_STATISTICS.join(' or ')}.`,
  );
}

/** SeetaDet's pictures are BGR, so the first filters, which learnt on RGB, swap two of their planes. */
export function forBlueFirst(weights: Weights): Weights {
  const [[name, { dims, data }]] = weights;
  const plane = dims[2] * dims[3];
  const swapped = (data as Float32Array).map(
    (_, at, rgb) => rgb[at + 2 * plane * (1 - (Math.floor(at / plane) % 3))],
  );
  return new Map(weights).set(name, { type: 'float32', dims, data: swapped } satisfies TensorData);
}
