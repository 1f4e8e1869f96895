import { controlFlowRules } from './control-flow.js';
import { elementwiseRules } from './elementwise.js';
import { indexingRules } from './indexing.js';
import { layoutRules } from './layout.js';
import { recurrentRules } from './recurrent.js';
import { reductionRules } from './reductions.js';
import type { ShapeRules } from './rule.js';
import { visionRules } from './vision.js';

export const standardShapeRules: ShapeRules = {
  ...controlFlowRules,
  ...elementwiseRules,
  ...indexingRules,
  ...layoutRules,
  ...recurrentRules,
  ...reductionRules,
  ...visionRules,
};
