// Puts the channels last, from each trained convolution on. Every rule wraps its result in a Transpose back to the
// standard layout, and the next one reads past that. So Transposes remain only before nodes that no rule takes.
import {
  nhwcConv,
  nhwcConvTranspose,
  nhwcConvWeightGrad,
} from '../../../../custom-ops/definitions/step/products.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import { needing, type Fusion } from '../pass.js';
import { convolutions } from './convolutions.js';
import { layers } from './layers.js';
import { STANDARD_NODES } from './standard-nodes.js';

/** Without `trained`, it takes every layer. */
export function channelsLast(
  g: GraphBuilder,
  trained: readonly string[] | undefined,
  bfloat16: boolean,
): Fusion[] {
  return [convolutions(g, trained, bfloat16), ...layers(!trained), ...STANDARD_NODES].map((fusion) =>
    needing([nhwcConv, nhwcConvTranspose, nhwcConvWeightGrad], fusion),
  );
}
