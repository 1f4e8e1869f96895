import { attribute } from '../../../../graph/attributes.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import type { Node, Value } from '../../../../graph/model.js';
import { range } from '../../../../graph/shapes/dims.js';
import type { GradientRule, GradientRules } from '../../rule.js';
import { fixedInts } from '../../shaping.js';
import { slide, spread, unfold, windowOf, type Window } from '../../window.js';

function kernelOf(g: GraphBuilder, node: Node, weight: Value): readonly number[] {
  return attribute(node, 'kernel_shape', 'ints') ?? fixedInts(g, g.shape(weight, 2));
}

/** Gives an empty batch one sample of zeros: onnxruntime never returns from a Conv over no channels. */
function atLeastOneSample(g: GraphBuilder, x: Value, rank: number): Value {
  const missing = g.ints(g.max(g.sub(1, g.dim(x, 0)), 0));
  if (g.contentsOf(missing)?.[0] === 0) return x;
  return g.op('Pad', [x, g.ints([missing, ...range(1, 2 * rank).fill(0)])]);
}

/** The transpose of `slide` in its weight: a convolution in which the batch and the channels change places. */
function correlate(g: GraphBuilder, image: Value, grid: Value, window: Window, group: number): Value {
  const rank = window.kernel.length + 2;
  const swap = (x: Value): Value => g.transpose(x, [1, 0, ...range(2, rank)]);
  if (group === 1 && window.kernel.every((size) => size === 1)) {
    // As a Conv, this would be one matrix-vector product for each channel.
    const rows = (x: Value): Value => g.op('Flatten', [swap(x)]);
    const product = g.op('Gemm', [rows(grid), rows(unfold(g, image, window))], { transB: 1 });
    return g.unsqueeze(product, range(2, rank));
  }
  const byChannel = (x: Value): Value => {
    const [batch, channels, space] = [g.dim(x, 0), g.div(g.dim(x, 1), group), g.shape(x, 2)];
    const grouped = g.transpose(g.reshape(x, [batch, group, channels, space]), [
      2,
      1,
      0,
      ...range(3, rank + 1),
    ]);
    return g.reshape(grouped, [channels, g.mul(batch, group), space]);
  };
  const exchanged = { ...window, strides: window.dilations, dilations: window.strides };
  const [images, grids] = [image, grid].map((x) => atLeastOneSample(g, x, rank));
  return swap(slide(g, group === 1 ? swap(images) : byChannel(images), swap(grids), exchanged, group));
}

function biasGradient(g: GraphBuilder, dy: Value, { kernel }: Window): Value {
  return g.sum(g.sum(dy, range(2, kernel.length + 2)), [0]);
}

/** ConvTranspose is Conv with its image and its grid of windows exchanged. */
function convolution(transposed: boolean): GradientRule {
  return ({ g, node, inputs: [x, weight], y, dy }) => {
    const [image, grid] = transposed ? [y, x] : [x, y];
    const window = windowOf(g, node, kernelOf(g, node, weight), image, grid);
    const group = attribute(node, 'group', 'int', 1);
    return [
      (transposed ? slide : spread)(g, dy, weight, window, group),
      transposed ? correlate(g, dy, x, window, group) : correlate(g, x, dy, window, group),
      biasGradient(g, dy, window),
    ];
  };
}

export const convolutionRules: GradientRules = { Conv: convolution(false), ConvTranspose: convolution(true) };
