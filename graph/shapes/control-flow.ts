import { requiredAttribute } from '../attributes.js';
import { sameDims } from './dims.js';
import type { ShapeRule, ShapeRules } from './rule.js';

// A subgraph's sizes may change between iterations and its names are its own, so only types carry over.
function typesOfBody(skipped: number): ShapeRule {
  return ({ node }) =>
    requiredAttribute(node, 'body', 'graph')
      .outputs.slice(skipped)
      .map(({ type }) => ({ type }));
}

export const controlFlowRules: ShapeRules = {
  If: ({ node }) => {
    const [yes, no] = ['then_branch', 'else_branch'].map(
      (name) => requiredAttribute(node, name, 'graph').outputs,
    );
    return yes.map(({ type, dims }, i) => ({ type, dims: sameDims(dims, no[i]?.dims) ? dims : undefined }));
  },
  Loop: typesOfBody(1),
  Scan: typesOfBody(0),
};
