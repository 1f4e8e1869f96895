// Finds which network a file of weights holds, and gives its tensors the names that our parts use.
import { InputError } from '../../graph/errors.js';
import { checkOptions, ANYTHING, OBJECT, quoteAll, required } from '../../graph/option-checks.js';
import { deferredFloat32, reshaped } from '../../graph/tensor/deferred.js';
import { asBytes, weightsOf, type WeightSource } from '../convert-options.js';
import type { Weights } from '../network/operator.js';
import { identify } from '../readers/identify.js';
import { misfits } from '../readers/seetadet/checkpoint.js';
import { Blueprint } from '../readers/seetadet/parts/scope.js';
import { classifierNetwork, type HeadWidths } from './classifier.js';
import type { Design, Shapes } from './designs/design.js';
import { mobilenetIn } from './designs/mobilenets.js';
import { resnetIn } from './designs/resnets.js';
import { IMAGENET, readTimmConfig, SUPPORTED, type Pretraining } from './timm-config.js';

/** A pretrained ResNet or MobileNet, as `openBackbone` gives it. */
export interface PretrainedBackbone {
  /** The bytes of a safetensors file, or tensors by name. */
  weights: WeightSource;
  /** What timm's `config.json` holds. Without it, ImageNet's usual preprocessing is assumed. */
  config?: object;
}

export interface Pretrained {
  design: Design;
  /** Under the names of a classifier's weights. */
  weights: Weights;
  /** As far as the file has these layers. */
  head: Partial<HeadWidths>;
  pictures: Pretraining;
  warnings: string[];
}

/** What wrappers such as DataParallel put before every name. */
const WRAPPER = /^(module|model|backbone|_orig_mod)\./;

function unwrapped(weights: Weights): Weights {
  const [prefix] = WRAPPER.exec(weights.keys().next().value ?? '') ?? [];
  if (!prefix || ![...weights.keys()].every((name) => name.startsWith(prefix))) return weights;
  return unwrapped(new Map(Array.from(weights, ([name, tensor]) => [name.slice(prefix.length), tensor])));
}

/** In place of the converter's advice, which is about a graph and its weights. */
export function checkHoldsWeights(bytes: Uint8Array): void {
  const format = identify(bytes, 'The backbone');
  if (format === 'onnx')
    throw new InputError('This is an ONNX model, and no backbone. It can be trained as it is.');
  if (format === 'text' || format === 'graph-def')
    throw new InputError(
      'This file holds no weights. A backbone is a .safetensors file, or a name on the hub.',
    );
}

function storedName({ modules, head }: Design, name: string): string {
  const [, part, module, key] = /^(\w+)\.(.+)\.(\w+)$/.exec(name)!;
  return `${part === 'head' ? head[module as keyof Design['head']] : (modules.get(module) ?? module)}.${key}`;
}

/** The file must hold just the tensors of the design's classifier, though it may lack the last layers. */
function fitDesign(design: Design, stored: Weights): Pick<Pretrained, 'weights' | 'head'> {
  const [hidden, logits] = [design.head.hidden, design.head.logits].map((name) =>
    stored.get(`${name}.weight`),
  );
  // timm has this layer as a convolution.
  if (hidden?.dims.slice(2).join() === '1,1')
    stored.set(`${design.head.hidden}.weight`, reshaped(hidden, hidden.dims.slice(0, 2)));
  const head = { hidden: hidden?.dims[0], classes: logits?.dims[0] };
  const blueprint = new Blueprint();
  classifierNetwork(blueprint, design.backbone, { ...head, classes: head.classes || 1 });
  const specs = [...blueprint.weights].filter(([name]) => logits || !name.startsWith('head.logits.'));
  const wanted = new Map(specs.map(([name, spec]) => [storedName(design, name), spec]));
  const problems = misfits(stored, wanted, `a ${design.name}`);
  if (problems.length > 0)
    throw new InputError(
      [
        `These weights are named much as a ${design.name}'s, but are another network's.`,
        ...problems,
        SUPPORTED,
      ].join('\n'),
    );
  return {
    head,
    weights: new Map(specs.map(([name]) => [name, deferredFloat32(stored.get(storedName(design, name))!)])),
  };
}

export function readBackbone(given: PretrainedBackbone | Uint8Array | ArrayBuffer): Pretrained {
  const source = asBytes(given) ? { weights: given as Uint8Array } : (given as PretrainedBackbone);
  checkOptions('backbone', source, { weights: required(ANYTHING), config: OBJECT });
  const bytes = asBytes(source.weights);
  if (bytes) checkHoldsWeights(bytes);
  const pictures = source.config && readTimmConfig(source.config);
  const stored = new Map(
    [...unwrapped(weightsOf(source.weights))].filter(([name]) => !name.endsWith('.num_batches_tracked')),
  );
  const shapes: Shapes = (name) => stored.get(name)?.dims;
  const design = resnetIn(shapes) ?? mobilenetIn(shapes);
  if (!design)
    throw new InputError(
      `No known network has tensors named ${quoteAll([...stored.keys()].slice(0, 3))}. ${SUPPORTED}`,
    );
  const warnings = [
    `The weights have no config.json of timm's, so they are taken for a plain ${design.name} with ImageNet's mean and deviation. --mean and --deviation overrule those.`,
    ...(design.lookalikes
      ? [`timm's ${design.lookalikes} models have the same tensors, and are not supported.`]
      : []),
  ];
  return {
    design,
    ...fitDesign(design, stored),
    pictures: pictures ?? IMAGENET,
    warnings: pictures ? [] : [warnings.join(' ')],
  };
}
