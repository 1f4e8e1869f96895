// Nodes that lost an argument which changes values but not shapes. Only the rest of the file can hint at it.
import { attribute } from '../../../graph/attributes.js';
import type { Node } from '../../../graph/model.js';
import { isStatic, range } from '../../../graph/shapes/dims.js';
import { toNumbers } from '../../../graph/tensor/tensor.js';
import { findLowering } from '../../lowerings/index.js';
import type { Operator } from '../../network/operator.js';
import { argumentsOf, operatorOf, type Export, type Translation } from './export.js';
import { formatArguments, type Arguments } from './guesses.js';

const relu: Translation = (node, { clues, guess }) => {
  const likely = clues.hasDepthwiseConvolutions
    ? ', though networks with depthwise convolutions mostly use ReLU6'
    : '';
  const args =
    clues.dialect === '2019'
      ? guess('Relu', { slope: 0 }, "the export lost 'slope', so it is taken not to leak", { slope: 0.1 })
      : guess(
          'Relu',
          { max_value: 0 },
          `the export lost 'max_value', so it is taken to have no ceiling${likely}`,
          { max_value: 6 },
        );
  return Object.values(args).some((value) => value !== 0) ? operatorOf(node, 'Relu', args) : undefined;
};

/** Torch-style Linear always transposes its weight, and keras's Dense never does. */
function transposesB(node: Node, { clues, dimsOf, isStored, guess, assumed }: Export): Arguments {
  const [a = [], b = []] = node.inputs.map(dimsOf);
  if (b[0] !== b[1]) {
    const transB = Number(a.at(-1) !== b[0] && a.at(-1) === b[1]);
    if (isStored(node.inputs[1]) && b.includes(a.at(-1)!)) clues.transposes.add(transB);
    return { transB, ...assumed('Gemm', 'transB') };
  }
  const isShown = isStored(node.inputs[1]) && clues.transposes.size === 1;
  const transB = isShown ? [...clues.transposes][0] : 0;
  const reason = isShown ? 'as the other Gemms are' : "though torch-style Linear's is";
  const doubt = `the export lost 'transB', so its square weight is taken ${transB ? '' : 'not '}to be transposed, ${reason}`;
  return guess('Gemm', { transB }, doubt, { transB: 1 - transB });
}

/** Dragon's takes inputs of any rank. */
const gemm: Translation = (node, context) => {
  const stated = attribute(node, 'transB', 'int');
  if (context.clues.dialect === '2019') {
    const num_output = Number(context.dimsOf(node.inputs[1])?.[stated === 0 ? 1 : 0] ?? 0);
    return operatorOf(node, 'FullyConnected', { transW: stated ?? 1, num_output });
  }
  const args: Arguments = {
    ...argumentsOf(node, 'broadcast'),
    ...(stated === undefined && transposesB(node, context)),
  };
  // A stored, transposed weight is a Linear layer's, which never scales its product.
  if (context.isStored(node.inputs[1]) && args.transB === 1) return operatorOf(node, 'Gemm', args);
  const doubt = "the export lost 'alpha', 'beta' and 'transA', which are taken to be 1, 1 and 0";
  return operatorOf(node, 'Gemm', {
    ...context.guess('Gemm', { alpha: 1, beta: 1, transA: 0 }, doubt, { alpha: 2, beta: 0.5 }),
    ...args,
  });
};

/** The exporter kept the batch column in the boxes, and added indices of zero. */
const roiAlign: Translation = (node, { clues, dimsOf, guess }) => {
  if (dimsOf(node.inputs[1])?.[1] !== 5) return undefined;
  const aligned = Number(clues.types.has('RPNDecoder'));
  const doubt = `the export lost 'aligned', which is taken to be ${aligned ? 'on, as in SeetaDet' : 'off, though SeetaDet has it on'}`;
  const args = {
    ...argumentsOf(node, 'output_height', 'output_width'),
    pooled_h: attribute(node, 'output_height', 'int', 1),
    pooled_w: attribute(node, 'output_width', 'int', 1),
    ...guess('RoiAlign', { aligned }, doubt, { aligned: 1 - aligned }),
  };
  return operatorOf(node, 'RoiAlign', args, node.inputs.slice(0, 2));
};

const spaceToDepth: Translation = (node, { guess }) => {
  const doubt = "the export lost 'mode', which is taken to be DCR, though PixelUnshuffle has CRD";
  const block_size = attribute(node, 'blocksize', 'int', 2);
  return operatorOf(node, 'SpaceToDepth', {
    block_size,
    ...guess('SpaceToDepth', { mode: 'DCR' }, doubt, { mode: 'CRD' }),
  });
};

/** The Constant holds the shape. `fills` gives the values of all of them at once. */
const fill: Translation = (node, { clues, guess, assumed }) => {
  const place = clues.fills.indexOf(node.outputs[0]);
  if (place < 0) return undefined;
  const listed = [assumed('Fill', 'fills').fills ?? []].flat()[place];
  const doubt = "the export lost its 'value' and 'dtype', so it is taken to be float32 zeros";
  const args = listed === undefined ? guess('Fill', { value: 0 }, doubt, { value: 1 }) : { value: listed };
  return operatorOf(node, 'Fill', {
    dims: toNumbers(attribute(node, 'value', 'tensor')!),
    ...args,
    ...assumed('Fill', 'dtype'),
  });
};

const lpNorm: Translation = (node, { clues, guess }) => {
  if (clues.dialect === '2019') return undefined;
  const doubt = "the export lost 'epsilon' and 'reduction', which are taken to be 1e-12 and SUM";
  const lost = guess('LpNorm', { epsilon: 1e-12, reduction: 'SUM' }, doubt, { reduction: 'MEAN' });
  return operatorOf(node, 'LpNorm', { ...argumentsOf(node), ...lost });
};

/** The length of a norm's scale shows where its channels are. If both ends fit, a convolution does. */
function channelAxis({ inputs }: Node, type: string, { clues, dimsOf, guess, assumed }: Export): Arguments {
  const [dims = [], [channels] = []] = inputs.map(dimsOf);
  const [first, last] = [dims[1] === channels, dims.at(-1) === channels];
  if (first !== last || dims.length <= 2 || clues.types.has('Conv'))
    return { axis: last && !first ? -1 : 1, ...assumed(type, 'axis') };
  return guess(type, { axis: 1 }, 'the export does not say where its channels are, so axis 1 is taken', {
    axis: -1,
  });
}

function norm(type: string, fixed: Arguments): Translation {
  return (node, context) => {
    if (context.clues.dialect === '2019') return undefined;
    const { axis } = channelAxis(node, type, context);
    return axis === 1
      ? undefined
      : operatorOf(node, type, { ...argumentsOf(node, 'spatial'), ...fixed, axis });
  };
}

/** By the type of the node. */
export const LOST_VALUES = new Map<string, Translation>([
  ['Relu', relu],
  ['Gemm', gemm],
  ['RoiAlign', roiAlign],
  ['SpaceToDepth', spaceToDepth],
  ['Constant', fill],
  ['LpNormalization', lpNorm],
  ['BatchNormalization', norm('BatchNorm', { use_stats: 1 })],
  ['InstanceNormalization', norm('GroupNorm', { group: 0 })],
]);

/** SeetaDet's settings, by the number of anchors in a cell. */
const USUAL_DECODERS = new Map<number, [string, Arguments]>([
  [
    9,
    [
      'RetinaNet',
      {
        ratios: [0.5, 1, 2],
        scales: [0, 1, 2].map((step) => Number((4 * 2 ** (step / 3)).toFixed(7))),
        transform_type: 'default',
      },
    ],
  ],
  [1, ['FCOS', { ratios: [1], scales: [1], transform_type: 'linear' }]],
]);

function usualDecoder({ inputs }: Node, { clues, dimsOf, guess }: Export): Arguments {
  const sizes = [dimsOf(inputs[0])?.[1], dimsOf(inputs[3])?.[0], ...(clues.image?.slice(1, 3) ?? [null])].map(
    (size) => size ?? null,
  );
  if (isStatic(sizes)) {
    const [anchors, levels, height, width] = sizes;
    const cells = pyramid(levels).reduce(
      (sum, stride) => sum + Math.ceil(height / stride) * Math.ceil(width / stride),
      0,
    );
    clues.decoder ??= { levels, anchorsPerCell: anchors / cells };
  }
  const [family, usual] = USUAL_DECODERS.get(clues.decoder?.anchorsPerCell ?? 0) ?? [];
  if (!usual) return {};
  const taken = { strides: pyramid(clues.decoder!.levels), ...usual, pre_nms_topk: 1000, score_thresh: 0.05 };
  const doubt = `the export lost every argument, so those of SeetaDet's ${family} are taken: ${formatArguments(taken).join(' ')}`;
  return guess('DenseDecoder', taken, doubt, { score_thresh: 0.3 });
}

function pyramid(levels: number): number[] {
  return range(3, 3 + Math.min(levels, 16)).map((level) => 2 ** level);
}

/** The arguments that an ATen node, or an operator that went out under its own name, lacks. */
export function lostArguments(node: Node, { type, args }: Operator, context: Export): Arguments {
  if (node.opType === 'ATen')
    return type === 'GroupNorm' && !args.has('axis') ? channelAxis(node, type, context) : {};
  if (type === 'DenseDecoder') return usualDecoder(node, context);
  const given = context.assumed(type, ...Object.keys(findLowering(type, context.clues.dialect)?.args ?? {}));
  const lost = Object.keys(findLowering(type, context.clues.dialect)?.args ?? {}).filter(
    (name) => !args.has(name) && !(name in given),
  );
  if (lost.length > 0)
    context.guess(type, {}, `the export lost its arguments, so defaults are assumed for ${lost.join(', ')}`, {
      [lost[0]]: 'VALUE',
    });
  return given;
}
