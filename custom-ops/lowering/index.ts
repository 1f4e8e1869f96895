// What a session on a GPU changes in a model, so that it stays on the device and no fault passes in silence.
import { attribute, requiredAttribute } from '../../graph/attributes.js';
import { copyModel } from '../../graph/edit.js';
import { InputError } from '../../graph/errors.js';
import { OPSET, type Model } from '../../graph/model.js';
import { inlineFunctions } from '../../graph/opset/inline.js';
import { upgradeOpset } from '../../graph/opset/upgrade.js';
import { operatorsOf } from '../../graph/rewrite/pattern.js';
import { rewrite } from '../../graph/rewrite/rewrite.js';
import { rule, type Rule } from '../../graph/rewrite/rule.js';
import { attachFunctions, CUSTOM_SHAPES, isCustomDomain, roiPool } from '../definitions/index.js';
import { EVEN_PADS } from './even-pads.js';
import { INDEX_GUARDS, LABEL_GUARD, ROI_ALIGN_GUARD } from './index-guards.js';

const OWN_ROI_POOL = rule('MaxRoiPool', ({ g, node, inputs }) => {
  if (inputs[0].type !== 'float32') return undefined;
  const pooled_shape = requiredAttribute(node, 'pooled_shape', 'ints');
  const spatial_scale = attribute(node, 'spatial_scale', 'float', 1);
  return roiPool.call(g, inputs, { pooled_shape, spatial_scale }, { name: node.name });
});

export const WEBGPU_RULES: readonly Rule[] = [...INDEX_GUARDS, OWN_ROI_POOL];

export const CUDA_RULES: readonly Rule[] = [...WEBGPU_RULES, ROI_ALIGN_GUARD, EVEN_PADS];

/** Whether any of the rules is for one of these nodes. */
export function concerns(rules: readonly Rule[], nodes: readonly { opType?: string | null }[]): boolean {
  const operators = new Set(rules.flatMap(({ pattern }) => operatorsOf(pattern)));
  return nodes.some(({ opType }) => operators.has(opType!));
}

/** Rules speak opset 18. An upgrade may take fused operators apart, so only a loss or a trip to the CPU is worth one. */
function inOwnOpset(model: Model): Model | undefined {
  if (model.opsets.get('') === OPSET) return copyModel(model);
  if (!concerns([LABEL_GUARD, OWN_ROI_POOL], model.graph.nodes)) return undefined;
  try {
    return upgradeOpset(inlineFunctions(copyModel(model), isCustomDomain));
  } catch (error) {
    // onnxruntime runs more than we can upgrade.
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

/** A copy of the model with the rules applied to its main graph. Undefined where none applies. */
export function lowerForGpu(model: Model, rules: readonly Rule[]): Model | undefined {
  const lowered = concerns(rules, model.graph.nodes) ? inOwnOpset(model) : undefined;
  if (!lowered) return undefined;
  const before = new Set(lowered.graph.nodes);
  rewrite(lowered.graph, rules, { shapes: CUSTOM_SHAPES });
  return lowered.graph.nodes.every((node) => before.has(node)) ? undefined : attachFunctions(lowered);
}
