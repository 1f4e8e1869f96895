import { InputError, quote } from '../../../graph/errors.js';
import { fasterRcnnPictures, type Preprocessing } from '../../../graph/metadata/pictures.js';
import type { TensorType } from '../../../graph/model.js';
import type { Network, Operator } from '../../network/operator.js';
import type { Message } from '../protobuf/message.js';

const IMAGE_RANK = 4;
export const COLOUR_CHANNELS = 3;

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
 * left open, and so is the image size unless the shape of a weight depends on it.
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

const READS_CHANNELS = new Set(['Convolution', 'BatchNorm', 'CountingBatchNorm']);

/** A residual net adds the image to a convolution's top, which shows its channels. */
function channelsAddedTo(image: string, operators: readonly Operator[]): number | undefined {
  const terms = operators.find(({ type, inputs }) => type === 'Eltwise' && inputs.includes(image))?.inputs;
  const partner = operators.find(
    ({ type, outputs }) => type === 'Convolution' && terms?.includes(outputs[0]),
  );
  return partner && Number(partner.args.get('num_output'));
}

/** A filler needs the number of channels, which a data or Python layer seldom states. */
export function assumeChannels(
  { inputs, operators, fillers, warnings }: Network,
  described?: ReadonlyMap<string, Partial<TensorType>>,
): void {
  const norms = operators.filter(({ type }) => type === 'LRN');
  for (const {
    type,
    inputs: [read, weight],
    args,
  } of operators) {
    // SegNet normalises its pictures first.
    const norm = norms.find(({ outputs }) => outputs[0] === read);
    const image = inputs.has(read) ? read : (norm?.inputs[0] ?? read);
    const input = inputs.get(image);
    if (!READS_CHANNELS.has(type) || !fillers?.has(weight) || !input || described?.get(image)?.dims) continue;
    const isPlanar = type === 'Convolution' ? [args.get('kernel_shape')].flat().length <= 2 : !!input.dims;
    if (!isPlanar || (input.dims && input.dims.length !== IMAGE_RANK)) continue;
    const [batch = `${image}_batch`, stated, height = `${image}_height`, width = `${image}_width`] =
      input.dims ?? [];
    if (typeof stated === 'number') continue;
    const channels = channelsAddedTo(image, operators) ?? COLOUR_CHANNELS;
    inputs.set(image, { ...input, dims: [batch, channels, height, width] });
    warnings.push(
      `The input ${quote(image)} is assumed to have ${channels} channel${channels === 1 ? '' : 's'}. If it has not, describe it with --input.`,
    );
  }
}

const ROI_POOLING = new Set(['ROIPool', 'ROIAlign', 'PSROIPooling']);

function hasWeightPerPixel({ type, args }: Operator): boolean {
  const span = Number(args.get('num_axes') ?? 0);
  const spansImage = span < 0 || (span > 0 && Number(args.get('axis')) + span > 2);
  return (
    type === 'FullyConnected' || type === 'LSTM' || ((type === 'Affine' || type === 'Bias') && spansImage)
  );
}

function tensorsOfFixedSize(operators: readonly Operator[]): Set<string> {
  const fixed = new Set<string>();
  for (const operator of operators.toReversed()) {
    const { type, inputs, outputs, args } = operator;
    const takesAnySize = type === 'Proposal' || args.get('global_pooling') === 1;
    if (hasWeightPerPixel(operator)) fixed.add(inputs[0]);
    else if (ROI_POOLING.has(type)) fixed.add(inputs[1]);
    else if (!takesAnySize && outputs.some((name) => fixed.has(name))) inputs.forEach((x) => fixed.add(x));
  }
  return fixed;
}

/**
 * Caffe reads pictures with OpenCV, blue first and from 0 to 255. An input's declared size is the one to scale them to.
 * A net with no weights and no `transform_param` owes that range nothing, and would not learn from it.
 */
export function picturesOf(
  { inputs, operators, detector: training }: Network,
  transformed: readonly Partial<Preprocessing>[],
  isTrained: boolean,
): Partial<Preprocessing>[] {
  return Array.from(inputs).flatMap(([input, { dims }], index) => {
    const stated = transformed.find((entry) => entry.input === input);
    // A Faster R-CNN's train net gives no shapes. Its data layer's first top is the image.
    const isImage = dims ? dims.length === IMAGE_RANK : training && index === 0;
    if (!stated && !isImage) return [];
    const [height, width] = dims?.slice(2).map(Number) ?? [];
    const size = height > 0 && width > 0 ? ([height, width] as const) : undefined;
    const scale = stated || isTrained ? 1 : 1 / 255;
    const detector =
      !stated && (training || operators.some(({ type }) => type === 'Proposal')) && fasterRcnnPictures(scale);
    return [{ input, layout: 'NCHW', channels: 'BGR', scale, size, ...detector, ...stated }];
  });
}
