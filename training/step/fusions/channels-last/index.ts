// Puts the channels last, from each trained convolution on. Every rule wraps its result in a Transpose back to the
// standard layout, and the next one reads past that. So Transposes remain only before nodes that no rule takes.
import type { GraphBuilder } from '../../../../graph/builder.js';
import type { Rule } from '../../../../graph/rewrite/rule.js';
import { convolutions } from './convolutions.js';
import { LAYERS } from './layers.js';
import { STANDARD_NODES } from './standard-nodes.js';

export function channelsLast(g: GraphBuilder, trained: readonly string[], bfloat16: boolean): Rule[] {
  return [convolutions(g, trained, bfloat16), ...LAYERS, ...STANDARD_NODES];
}
