import { statePreprocessing } from '../../data/pictures/preprocessing.js';
import { InputError } from '../../graph/errors.js';
import { FRESH_WEIGHTS } from '../../graph/metadata/fresh.js';
import { SWITCHED_OFF } from '../../graph/metadata/phase.js';
import type { Preprocessing } from '../../graph/metadata/pictures.js';
import type { Model } from '../../graph/model.js';
import {
  ANYTHING,
  checkOptions,
  checkValue,
  INTEGER,
  listOf,
  NAME,
  NON_NEGATIVE,
  OBJECT,
  oneOf,
  POSITIVE,
  POSITIVE_COUNT,
  required,
  withoutUndefined,
  type Check,
} from '../../graph/option-checks.js';
import { elementCount } from '../../graph/tensor/tensor.js';
import { convertNetwork, type Conversion } from '../convert.js';
import type { Network, Weights } from '../network/operator.js';
import { Blueprint } from '../readers/seetadet/parts/scope.js';
import { detectorNetwork } from '../readers/seetadet/read.js';
import { readBackbone, type Pretrained, type PretrainedBackbone } from './backbone.js';
import { classifierNetwork } from './classifier.js';
import { DETECTORS } from './defaults.js';
import { detectorConfig, forBlueFirst } from './detector.js';
import { freshWeight } from './initialize.js';

export type ModelKind = 'classifier' | 'retinanet' | 'fcos' | 'faster-rcnn' | 'mask-rcnn';

export const MODEL_KINDS = ['classifier', ...Object.keys(DETECTORS)] as readonly ModelKind[];

export interface CreateOptions {
  /** What `openBackbone` gave, or the bytes of a safetensors file. */
  backbone: PretrainedBackbone | Uint8Array | ArrayBuffer;
  /** The names of the classes. They may be left out, since training fits the head to those of its data. */
  classes?: readonly string[];
  /** In place of the backbone's own, or a detector's usual sides. The mean and deviation are of RGB from 0 to 1. */
  pictures?: Partial<Pick<Preprocessing, 'size' | 'resize' | 'mean' | 'deviation'>>;
  /** For a detector: keys of a SeetaDet config, as in `{ 'FPN.DIM': 128 }`. */
  settings?: Readonly<Record<string, unknown>>;
  /** Of the random weights. By default 0. */
  seed?: number;
}

export interface CreatedModel extends Pick<Conversion, 'model' | 'report'> {
  /** The network that the weights were found to be, such as `ResNet-18`. */
  backbone: string;
  /** How many of the model's values come from the backbone, and how many are random. */
  values: { pretrained: number; fresh: number };
}

/** A network, and those of its weights that are pretrained. */
interface Draft {
  network: Network;
  known: Weights;
}

/** Stands until training fits the head to its data. */
const PLACEHOLDER_CLASSES = ['object'];

function counted(entry: Check, ...lengths: number[]): Check {
  return {
    expected: `a list of ${lengths.join(' or ')}, each ${entry.expected}`,
    accepts: (value) => listOf(entry).accepts(value) && lengths.includes((value as unknown[]).length),
  };
}

function checkRequest(kind: ModelKind, options: CreateOptions): void {
  checkValue('The kind of model', kind, required(oneOf(MODEL_KINDS)));
  checkOptions('options', options, {
    backbone: required(ANYTHING),
    classes: listOf(NAME),
    pictures: OBJECT,
    settings: OBJECT,
    seed: INTEGER,
  });
  checkOptions('pictures', options.pictures ?? {}, {
    size: counted(POSITIVE_COUNT, 2),
    resize: POSITIVE_COUNT,
    mean: counted(NON_NEGATIVE, 1, 3),
    deviation: counted(POSITIVE, 1, 3),
  });
  if (typeof options.backbone === 'string')
    throw new InputError('The backbone must be opened first: { backbone: await openBackbone(name) }.');
  if (options.pictures?.mean?.some((value) => value > 1))
    throw new InputError(
      "The mean is of pixels from 0 to 1, as ImageNet's 0.485,0.456,0.406 is. Divide it and the deviation by 255.",
    );
  if (options.classes?.length === 0)
    throw new InputError('Name at least one class, or leave the classes out.');
  if (kind === 'classifier' && Object.keys(options.settings ?? {}).length > 0)
    throw new InputError('Settings are keys of a SeetaDet config, which only a detector has.');
}

/** Without classes it keeps the pretrained head, and so predicts as the backbone did. */
function draftClassifier(
  blueprint: Blueprint,
  { design, weights, head, pictures }: Pretrained,
  options: CreateOptions,
): Draft {
  const classes = options.classes ?? (head.classes ? undefined : ['0', '1']);
  const network = classifierNetwork(blueprint, design.backbone, {
    ...head,
    classes: classes?.length ?? head.classes!,
  });
  const stated = {
    channels: 'RGB',
    scale: 1 / 255,
    ...pictures,
    ...withoutUndefined(options.pictures ?? {}),
  } as const;
  return {
    network: {
      ...network,
      classes,
      pictures: [{ input: [...network.inputs.keys()][0], layout: 'NCHW', ...stated }],
    },
    known: new Map([...weights].filter(([name]) => !classes || !name.startsWith('head.logits.'))),
  };
}

function draftDetector(
  blueprint: Blueprint,
  { design, weights, pictures: { mean, deviation } }: Pretrained,
  { classes = PLACEHOLDER_CLASSES, pictures = {}, settings = {} }: CreateOptions,
  kind: keyof typeof DETECTORS,
): Draft {
  const config = detectorConfig({
    kind,
    backboneType: design.type,
    classes,
    settings,
    pictures: { mean, deviation, ...withoutUndefined(pictures) },
  });
  return { network: detectorNetwork(config, blueprint, design.backbone), known: forBlueFirst(weights) };
}

/** `finish` may add to the model before it is written. */
export function create(
  kind: ModelKind,
  options: CreateOptions,
  finish?: (model: Model) => void,
): CreatedModel {
  checkRequest(kind, options);
  const [pretrained, blueprint] = [readBackbone(options.backbone), new Blueprint()];
  const { network, known } =
    kind === 'classifier'
      ? draftClassifier(blueprint, pretrained, options)
      : draftDetector(blueprint, pretrained, options, kind);
  const weights: Weights = new Map(
    Array.from(blueprint.weights, ([name, { dims }]) => [
      name,
      known.get(name) ?? freshWeight(name, dims, kind, options.seed ?? 0),
    ]),
  );
  const values = { pretrained: 0, fresh: 0 };
  network.warnings.push(...pretrained.warnings);
  const { model, report } = convertNetwork(network, weights, (made) => {
    const { initializers } = made.graph;
    const used = [...weights.keys()].filter((name) => initializers.has(name));
    for (const name of used)
      values[known.has(name) ? 'pretrained' : 'fresh'] += elementCount(weights.get(name)!.dims);
    FRESH_WEIGHTS.write(made, { names: used.filter((name) => !known.has(name)) });
    // Its norms keep their statistics by choice, which is no cause for a warning.
    made.metadata.delete(SWITCHED_OFF.key);
    if (kind !== 'classifier' && options.pictures?.size)
      statePreprocessing(made, { size: options.pictures.size });
    finish?.(made);
  });
  return { model, report, backbone: pretrained.design.name, values };
}
