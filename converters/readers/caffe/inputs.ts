import { InputError } from '../../../graph/errors.js';
import type { Network, Operator } from '../../operator.js';
import type { Message } from '../protobuf/message.js';

const IMAGE_RANK = 4;

/** The net's own `input` list, with the shapes of `input_shape` or `input_dim`. */
export function declaredInputs(net: Message): [name: string, dims?: number[]][] {
  const names = net.strings('input');
  const shapes = net.messages('input_shape').map((shape) => shape.ints('dim'));
  const sizes = net.ints('input_dim');
  for (let at = 0; at < sizes.length; at += IMAGE_RANK) shapes.push(sizes.slice(at, at + IMAGE_RANK));
  if (sizes.length % IMAGE_RANK !== 0 || (shapes.length > 0 && shapes.length !== names.length)) {
    throw new InputError(
      `The net needs one input_shape, or four input_dim, for each of its ${names.length} inputs.`,
    );
  }
  return names.map((name, i) => [name, shapes[i]]);
}

/**
 * Caffe reshapes a net to whatever it is fed, so declared sizes are only examples. The batch size is
 * left open, and so is the image size unless a fully connected layer depends on it.
 */
export function openInputSizes({ inputs, operators }: Network): void {
  const fixed = tensorsOfFixedSize(operators);
  for (const [name, { type, dims }] of inputs) {
    if (!dims?.length) continue;
    const isOpenImage = dims.length === IMAGE_RANK && !fixed.has(name);
    const rest = isOpenImage ? [dims[1], `${name}_height`, `${name}_width`] : dims.slice(1);
    inputs.set(name, { type, dims: [`${name}_batch`, ...rest] });
  }
}

function tensorsOfFixedSize(operators: readonly Operator[]): Set<string> {
  const fixed = new Set<string>();
  for (const { type, inputs, outputs, args } of operators.toReversed()) {
    const takesAnySize = type === 'ROIPool' || type === 'ROIAlign' || args.get('global_pooling') === 1;
    if (type === 'FullyConnected') fixed.add(inputs[0]);
    else if (!takesAnySize && outputs.some((name) => fixed.has(name))) inputs.forEach((x) => fixed.add(x));
  }
  return fixed;
}
