import type { GradientRules } from '../rule.js';
import { activationRules } from './activations.js';
import { arithmeticRules } from './arithmetic.js';
import { controlFlowRules } from './control-flow.js';
import { convolutionRules } from './convolution.js';
import { customRules } from './custom.js';
import { indexingRules } from './indexing.js';
import { layoutRules } from './layout.js';
import { lossRules } from './losses.js';
import { normalizationRules } from './normalization.js';
import { poolingRules } from './pooling.js';
import { productRules } from './products.js';
import { quantizationRules } from './quantization.js';
import { recurrentRules } from './recurrent.js';
import { reductionRules } from './reductions.js';
import { regionRules } from './regions.js';
import { resizeRules } from './resize.js';

export const gradientRules: GradientRules = {
  ...activationRules,
  ...arithmeticRules,
  ...controlFlowRules,
  ...convolutionRules,
  ...customRules,
  ...indexingRules,
  ...layoutRules,
  ...lossRules,
  ...normalizationRules,
  ...poolingRules,
  ...productRules,
  ...quantizationRules,
  ...recurrentRules,
  ...reductionRules,
  ...regionRules,
  ...resizeRules,
};
