import type { Dialect, Operator } from '../network/operator.js';
import { activationLowerings } from './activations.js';
import { arithmeticLowerings } from './arithmetic.js';
import { CAFFE_LOWERINGS } from './caffe/index.js';
import { convolutionLowerings } from './convolution.js';
import { creationLowerings } from './creation.js';
import { deconvolutionLowerings } from './deconvolution.js';
import { detectionLowerings } from './detection.js';
import { dropoutLowerings } from './dropout.js';
import { elementwiseLowerings } from './elementwise.js';
import { indexingLowerings } from './indexing.js';
import { linearLowerings } from './linear.js';
import { lossLowerings } from './losses.js';
import type { Lowering } from './lowering.js';
import { normalizationLowerings } from './normalization.js';
import { poolingLowerings } from './pooling.js';
import { proposalLowerings } from './proposal.js';
import { randomLowerings } from './random.js';
import { recurrentLowerings } from './recurrent.js';
import { reductionLowerings } from './reductions.js';
import { reshapingLowerings } from './reshaping.js';
import { resizeLowerings } from './resize.js';
import { roiLowerings } from './roi.js';
import { scalingLowerings } from './scaling.js';
import { slicingLowerings } from './slicing.js';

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
  return (layer && CAFFE_LOWERINGS.get(type)) ?? findLowering(type, dialect);
}
