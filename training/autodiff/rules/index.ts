import type { GradientRules } from '../rule.js';
import { activationRules } from './layers/activations.js';
import { arithmeticRules } from './arithmetic.js';
import { controlFlowRules } from './control-flow.js';
import { convolutionRules } from './layers/convolution.js';
import { customRules } from './custom.js';
import { indexingRules } from './indexing.js';
import { layoutRules } from './layout.js';
import { lossRules } from './layers/losses.js';
import { normalizationRules } from './layers/normalization.js';
import { poolingRules } from './layers/pooling.js';
import { productRules } from './products.js';
import { quantizationRules } from './quantization.js';
import { recurrentRules } from './layers/recurrent.js';
import { reductionRules } from './reductions.js';
import { regionRules } from './layers/regions.js';
import { resizeRules } from './layers/resize.js';

export const gradientRules: GradientRules = {
  ...activationRules,
  ...arithmeticRules,
  ...controlFlowRules,
  ...convolutionRules(),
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
