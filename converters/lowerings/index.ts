import type { Dialect, Operator } from '../network/operator.js';
import { activationLowerings } from './math/activations.js';
import { arithmeticLowerings } from './math/arithmetic.js';
import { CAFFE_LOWERINGS } from './caffe/index.js';
import { convolutionLowerings } from './spatial/convolution.js';
import { creationLowerings } from './arrays/creation.js';
import { deconvolutionLowerings } from './spatial/deconvolution.js';
import { detectionLowerings } from './detection/decoders.js';
import { dropoutLowerings } from './layers/dropout.js';
import { elementwiseLowerings } from './math/elementwise.js';
import { indexingLowerings } from './arrays/indexing.js';
import { linearLowerings } from './layers/linear.js';
import { lossLowerings } from './layers/losses.js';
import type { Lowering } from './lowering.js';
import { normalizationLowerings } from './layers/normalization.js';
import { poolingLowerings } from './spatial/pooling.js';
import { FINAL_STEPS } from './detection/final-steps.js';
import { proposalLowerings } from './detection/proposal.js';
import { randomLowerings } from './arrays/random.js';
import { recurrentLowerings } from './layers/recurrent.js';
import { reductionLowerings } from './math/reductions.js';
import { reshapingLowerings } from './arrays/reshaping.js';
import { resizeLowerings } from './spatial/resize.js';
import { roiLowerings } from './detection/roi.js';
import { scalingLowerings } from './layers/scaling.js';
import { slicingLowerings } from './arrays/slicing.js';

const LOWERINGS = new Map(
  [
    activationLowerings,
    arithmeticLowerings,
    convolutionLowerings,
    creationLowerings,
    deconvolutionLowerings,
    detectionLowerings,
    dropoutLowerings,
    elementwiseLowerings,
    indexingLowerings,
    linearLowerings,
    lossLowerings,
    normalizationLowerings,
    poolingLowerings,
    proposalLowerings,
    randomLowerings,
    recurrentLowerings,
    reductionLowerings,
    reshapingLowerings,
    resizeLowerings,
    roiLowerings,
    scalingLowerings,
    slicingLowerings,
  ].flatMap((family) => Object.entries(family)),
);

export const OPERATOR_TYPES: readonly string[] = [...LOWERINGS.keys()];

/** A name that only one release has means the same in a graph of either. */
export function findLowering(type: string, dialect: Dialect): Lowering | undefined {
  const found = LOWERINGS.get(type);
  return found && ('lower' in found ? found : found[dialect]);
}

/** In a Caffe layer, Caffe's meaning of a name comes before Dragon's. */
export function loweringOf({ type, layer }: Operator, dialect: Dialect): Lowering | undefined {
  return (layer && CAFFE_LOWERINGS.get(type)) ?? findLowering(type, dialect) ?? FINAL_STEPS.get(type);
}
