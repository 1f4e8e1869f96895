import {
  convInputGrad,
  convWeightGrad,
  takesConvolution,
} from '../../../../custom-ops/definitions/step/convolution-gradients.js';
import {
  CONVOLUTION_GRADIENT_OPS,
  hasAll,
  NO_STEP_OPS,
  type StepOps,
} from '../../../../custom-ops/definitions/step/index.js';
import { attribute } from '../../../../graph/attributes.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import type { Node, Value } from '../../../../graph/model.js';
import { range } from '../../../../graph/shapes/dims.js';
import type { GradientRule, GradientRules } from '../../rule.js';
import { fixedInts } from '../../shaping.js';
import {
  padded,
  slide,
  spread,
  statedWindow,
  unfold,
  unpadded,
  windowOf,
  type Window,
} from '../../window.js';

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

/** The two transposes of `slide`, for one window. `image` is read only for its shape in the first. */
interface Transposes {
  inImage(grid: Value, weight: Value, image: Value): Value;
  inWeight(grid: Value, image: Value): Value;
}

function inStandardNodes(g: GraphBuilder, window: Window, group: number): Transposes {
  return {
    inImage: (grid, weight) => spread(g, grid, weight, window, group),
    inWeight: (grid, image) => correlate(g, image, grid, window, group),
  };
}

/** The pad of each axis, if the window has the same positions with that pad at both ends. */
function evenPads(node: Node, { kernel, strides, before, after }: Window): number[] | undefined {
  const stated = statedWindow(node, kernel);
  const pads = before.filter((pad, axis): pad is number => {
    if (typeof pad !== 'number') return false;
    const exact = after[axis];
    if (typeof exact === 'number') return exact <= pad && pad - exact < strides[axis];
    return (
      pad === stated.after[axis] && (attribute(node, 'output_padding', 'ints')?.[axis] ?? 0) < strides[axis]
    );
  });
  return pads.length === kernel.length ? pads : undefined;
}

/** Uneven pads, and those that only the run can tell, become a Pad. */
function inStepOps(g: GraphBuilder, node: Node, window: Window, group: number): Transposes {
  const { kernel, strides, dilations, before, after } = window;
  const pads = evenPads(node, window);
  const even = pads ?? kernel.map(() => 0);
  const given = { kernel_shape: kernel, strides, dilations, pads: [...even, ...even], group };
  return {
    inImage(grid, weight, image) {
      if (pads) return convInputGrad.call(g, [grid, weight, g.shape(image)], given)[0];
      const margins = g.add(g.ints([0, 0, ...before]), g.ints([0, 0, ...after]));
      const shape = g.ints(g.add(g.shape(image), margins));
      return unpadded(g, convInputGrad.call(g, [grid, weight, shape], given)[0], window);
    },
    inWeight: (grid, image) =>
      convWeightGrad.call(g, [grid, pads ? image : padded(g, image, window)], given)[0],
  };
}

/** ConvTranspose is Conv with its image and its grid of windows exchanged. */
function convolution(transposed: boolean, hasOps: boolean): GradientRule {
  return ({ g, node, inputs: [x, weight], y, dy }) => {
    const [image, grid] = transposed ? [y, x] : [x, y];
    const window = windowOf(g, node, kernelOf(g, node, weight), image, grid);
    const group = attribute(node, 'group', 'int', 1);
    const { inImage, inWeight } =
      hasOps && takesConvolution(weight, window.dilations)
        ? inStepOps(g, node, window, group)
        : inStandardNodes(g, window, group);
    return [
      transposed ? slide(g, dy, weight, window, group) : inImage(dy, weight, x),
      transposed ? inWeight(x, dy) : inWeight(dy, x),
      biasGradient(g, dy, window),
    ];
  };
}

/** A device that has ops for a convolution's gradients gets those. Any other, and a stored file, gets their expansion. */
export function convolutionRules(stepOps: StepOps = NO_STEP_OPS): GradientRules {
  const hasOps = hasAll(stepOps, CONVOLUTION_GRADIENT_OPS);
  return { Conv: convolution(false, hasOps), ConvTranspose: convolution(true, hasOps) };
}
