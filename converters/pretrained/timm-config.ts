// The config.json that timm publishes beside a model's weights.
import { InputError, quote } from '../../graph/errors.js';
import { IMAGENET_STATISTICS } from '../../graph/metadata/pictures.js';
import {
  checkValue,
  listOf,
  NAME,
  NON_NEGATIVE,
  OBJECT,
  POSITIVE,
  POSITIVE_COUNT,
  type Check,
} from '../../graph/option-checks.js';

/** How a network saw its pictures, which are RGB from 0 to 1. */
export interface Pretraining {
  size: readonly [number, number];
  /** Absent where pictures were stretched. */
  cropFraction?: number;
  mean: readonly number[];
  deviation: readonly number[];
}

/** torchvision's, and nearly all of timm's. */
export const IMAGENET: Pretraining = {
  size: [224, 224],
  cropFraction: 0.875,
  ...IMAGENET_STATISTICS,
};

export const SUPPORTED =
  'A backbone must be a ResNet, Wide ResNet, ResNeXt, MobileNetV2 or MobileNetV3, as timm or torchvision saves it, such as timm/resnet18.a1_in1k.';

/** Some others have just the same tensors, and differ in their padding or pooling. */
const ARCHITECTURES =
  /^(resnet\d+|wide_resnet\d+_2|resnext\d+_\d+x\d+d|mobilenetv2_\d+d?|mobilenetv3_(small|large)_\d+)$/;

function three(entry: Check): Check {
  return {
    expected: `three numbers, each ${entry.expected}`,
    accepts: (value) => listOf(entry).accepts(value) && (value as unknown[]).length === 3,
  };
}

const CHECKS = {
  input_size: three(POSITIVE_COUNT),
  crop_pct: POSITIVE,
  mean: three(NON_NEGATIVE),
  std: three(POSITIVE),
};

interface TimmConfig {
  architecture?: string;
  model_args?: object;
  pretrained_cfg?: {
    input_size?: number[];
    crop_pct?: number;
    crop_mode?: string;
    mean?: number[];
    std?: number[];
  };
}

/** Arguments whose effect shows in the tensors, or that act in training only. */
const HARMLESS_ARGUMENTS = /^(num_classes|in_chans|layers|drop_\w*rate)$/;

/** Refuses an architecture that is not supported. Undefined for a config that is not timm's. */
export function readTimmConfig(config: object): Pretraining | undefined {
  const { architecture, model_args, pretrained_cfg } = config as TimmConfig;
  if (architecture === undefined) return undefined;
  checkValue("The config's architecture", architecture, NAME);
  if (!ARCHITECTURES.test(architecture))
    throw new InputError(`The architecture ${quote(architecture)} is not supported. ${SUPPORTED}`);
  const changed = Object.keys(model_args ?? {}).find((name) => !HARMLESS_ARGUMENTS.test(name));
  if (changed !== undefined)
    throw new InputError(
      `This ${quote(architecture)} has another ${quote(changed)} than usual, which is not supported. ${SUPPORTED}`,
    );
  checkValue("The config's pretrained_cfg", pretrained_cfg, OBJECT);
  // Older configs have these keys at the top.
  const stated = pretrained_cfg ?? (config as NonNullable<TimmConfig['pretrained_cfg']>);
  for (const [key, check] of Object.entries(CHECKS))
    checkValue(`The config's ${key}`, stated[key as keyof typeof CHECKS], check);
  const { input_size, crop_pct = IMAGENET.cropFraction, crop_mode, mean, std } = stated;
  return {
    size: input_size ? [input_size[1], input_size[2]] : IMAGENET.size,
    cropFraction: crop_mode === 'squash' ? undefined : crop_pct,
    mean: mean ?? IMAGENET.mean,
    deviation: std ?? IMAGENET.deviation,
  };
}
