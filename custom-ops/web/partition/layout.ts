import { attribute } from '../../../graph/attributes.js';
import type { Dim, Node } from '../../../graph/model.js';

export type Layout = 'NCHW' | 'NHWC';

/** onnxruntime 1.31 gives wrong values for these with channels last. An open size may turn out to be one of them. */
function failsChannelsLast(node: Node, weight: readonly Dim[] | undefined): boolean {
  if (node.opType !== 'Conv' && node.opType !== 'ConvTranspose') return false;
  const isGrouped = attribute(node, 'group', 'int', 1) > 1;
  // A Conv's input channels, or a ConvTranspose's output channels, in each group.
  const channels = weight?.[1];
  if (typeof channels !== 'number') return true;
  if (node.opType === 'ConvTranspose') return isGrouped && channels === 1;
  return !isGrouped && channels > 3 && channels % 3 === 0 && channels % 4 !== 0;
}

/** The layout in which onnxruntime should run a piece's convolutions. Only with channels last does it use `vec4`. */
export function layoutFor(
  nodes: readonly Node[],
  dimsOf: (name: string) => readonly Dim[] | undefined,
): Layout {
  const fails = nodes.some((node) => node.inputs[1] && failsChannelsLast(node, dimsOf(node.inputs[1])));
  return fails ? 'NCHW' : 'NHWC';
}
