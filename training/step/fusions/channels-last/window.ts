import type { Arguments } from '../../../../custom-ops/definitions/custom-op.js';
import { AUTO_PADS, type WINDOW } from '../../../../custom-ops/definitions/step/signature.js';
import { attribute } from '../../../../graph/attributes.js';
import type { Node, Value } from '../../../../graph/model.js';
import { statedWindow } from '../../../autodiff/window.js';

/** The kernels refuse a larger size, stride, dilation or pad. */
const LARGEST_SETTING = 2 ** 14;

export type WindowArguments = Arguments<typeof WINDOW>;

/** The window of a convolution or a pool over `x`, if our kernels take it. */
export function windowArguments(
  node: Node,
  x: Value,
  kernel: readonly number[],
): WindowArguments | undefined {
  if (x.type !== 'float32' || x.dims?.length !== kernel.length + 2 || kernel.length > 3) return undefined;
  const { strides, dilations, before, after } = statedWindow(node, kernel);
  const mode = attribute(node, 'auto_pad', 'string', 'NOTSET');
  const pads = [...before, ...after].map((pad) => (mode === 'VALID' ? 0 : pad));
  if (
    [...kernel, ...strides, ...dilations, ...pads].some((setting) => setting < 0 || setting > LARGEST_SETTING)
  )
    return undefined;
  const auto_pad = Math.max(AUTO_PADS.indexOf(mode), 0);
  // Under automatic pads, onnxruntime's pools follow rules of their own for these two.
  const ceil_mode = attribute(node, 'ceil_mode', 'int', 0);
  if (auto_pad && node.opType !== 'Conv' && (ceil_mode || dilations.some((dilation) => dilation > 1)))
    return undefined;
  return { kernel_shape: kernel, strides, dilations, pads, auto_pad, ceil_mode };
}
