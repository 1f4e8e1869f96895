// From a config to its backbone and neck, and to the pictures that they take.
import { InputError, quote } from '../../../graph/errors.js';
import type { Preprocessing } from '../../../graph/metadata/pictures.js';
import { checkValue, oneOf } from '../../../graph/option-checks.js';
import { paddingFor } from '../../lowerings/layers/scaling.js';
import type { Config } from './config.js';
import type { Backbone } from './parts/backbones/backbone.js';
import { BACKBONES } from './parts/backbones/index.js';
import { WINDOW_SIDE } from './parts/backbones/vit.js';
import { NECKS, PYRAMIDS } from './parts/necks.js';
import type { Feature, Scope } from './parts/scope.js';

export const IMAGE = 'img';

function partsOf({ BACKBONE: { TYPE } }: Config): [backbone: string, neck?: string] {
  const [backbone, ...rest] = TYPE.split('.');
  const neck = rest.length > 0 ? rest.join('.') : undefined;
  checkValue('The backbone in BACKBONE.TYPE', backbone, oneOf(Object.keys(BACKBONES)));
  checkValue('The neck in BACKBONE.TYPE', neck, oneOf(Object.keys(NECKS)));
  return [backbone, neck];
}

/** The side of the one square that an SSD or a ViT takes. */
export function fixedSideOf(config: Config): number | undefined {
  const { MODEL, TRAIN, TEST } = config;
  if (MODEL.TYPE === 'ssd') return TEST.SCALES[0];
  if (!partsOf(config)[0].startsWith('vit')) return undefined;
  if (TRAIN.CROP_SIZE > 0 && TRAIN.CROP_SIZE % WINDOW_SIDE === 0 && TEST.CROP_SIZE === TRAIN.CROP_SIZE)
    return TRAIN.CROP_SIZE;
  throw new InputError(
    `A ViT needs one multiple of ${WINDOW_SIDE} as both TRAIN.CROP_SIZE and TEST.CROP_SIZE, not ${TRAIN.CROP_SIZE} and ${TEST.CROP_SIZE}.`,
  );
}

/** Where SeetaDet's own padding leaves a pyramid's maps unable to join, it fails. We pad further. */
function multipleOf(config: Config): number {
  const { BACKBONE, FPN } = config;
  if (BACKBONE.COARSEST_STRIDE <= 1) return 1;
  const coarsestJoined =
    partsOf(config)[1] === 'bifpn' ? FPN.MAX_LEVEL : Math.min(FPN.FUSE_LEVEL, FPN.MAX_LEVEL);
  let multiple = BACKBONE.COARSEST_STRIDE;
  while (coarsestJoined > FPN.MIN_LEVEL && multiple % 2 ** coarsestJoined !== 0) multiple *= 2;
  return multiple;
}

export function preprocessingOf(config: Config): Partial<Preprocessing> {
  const { MODEL, TEST } = config;
  const common = { input: IMAGE, layout: 'NHWC', channels: 'BGR', scale: 1 } as const;
  const [shorter] = TEST.SCALES;
  if (MODEL.TYPE === 'ssd') return { ...common, size: [shorter, shorter], stretch: true };
  return {
    ...common,
    resize: shorter,
    longestSide: TEST.MAX_SIZE || shorter,
    size: TEST.CROP_SIZE > 0 ? [TEST.CROP_SIZE, TEST.CROP_SIZE] : undefined,
    multiple: fixedSideOf(config) ? 1 : multipleOf(config),
    padding: paddingFor(MODEL.PIXEL_MEAN),
  };
}

/** The maps that the heads read, from fine to coarse. `variant` stands in for the backbone that the config names. */
export function buildFeatures(s: Scope, config: Config, variant?: Backbone): Feature[] {
  const { MODEL, BACKBONE, FPN } = config;
  const [backbone, neck] = partsOf(config);
  const pixels = { mean: MODEL.PIXEL_MEAN, std: MODEL.PIXEL_STD, axis: 1, perm: [0, 3, 1, 2] };
  const image = s.apply('ChannelNorm', { name: IMAGE, channels: 3 }, pixels);
  const all = (variant ?? BACKBONES[backbone])(s.at('backbone'), image, {
    norm: BACKBONE.NORM,
    freezeAt: BACKBONE.FREEZE_AT,
    side: fixedSideOf(config) ?? 0,
  });
  const isPyramid = neck !== undefined && Object.hasOwn(PYRAMIDS, neck);
  const chosen = isPyramid ? all.slice(FPN.MIN_LEVEL - 1, FPN.MAX_LEVEL) : all;
  const maps = chosen.filter((map) => map !== undefined);
  if (isPyramid && (maps.length === 0 || maps.length < chosen.length)) {
    throw new InputError(
      `FPN.MIN_LEVEL ${FPN.MIN_LEVEL} to MAX_LEVEL ${FPN.MAX_LEVEL} must begin at a level that ${quote(backbone)} has: ${all.findIndex(Boolean) + 1} to ${all.length}.`,
    );
  }
  if (neck === undefined) return maps;
  return NECKS[neck](s.at('neck'), maps, {
    channels: FPN.DIM,
    levels: FPN.MAX_LEVEL - FPN.MIN_LEVEL + 1,
    aligned: BACKBONE.COARSEST_STRIDE > 1,
    fused: FPN.FUSE_LEVEL - FPN.MIN_LEVEL + 1,
    extra: MODEL.TYPE.endsWith('rcnn') ? 'subsample' : MODEL.TYPE === 'fcos' ? 'output' : 'input',
    blocks: FPN.NUM_BLOCKS,
    weighted: FPN.FUSE_TYPE === 'weighted',
    separable: FPN.CONV === 'SepConv2d',
    norm: FPN.NORM,
    activation: FPN.ACTIVATION,
  });
}
