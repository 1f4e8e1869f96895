import { bytesOf, tensorFromBytes } from '../../../graph/tensor.js';
import type { Operator, Weights } from '../../operator.js';

const PADDED_RANK = 4;

/** The rank of each input after the first, for the operators behind Caffe's layers. */
function weightRanks({ type, args }: Operator): number[] {
  if (['Conv2d', 'DepthwiseConv2d', 'ConvTranspose2d'].includes(type)) return [4, 1];
  if (['BatchNorm', 'GroupNorm', 'PRelu', 'BiasAdd'].includes(type)) return [1, 1, 1, 1];
  if (type === 'FullyConnected') return [2, 1];
  const axes = Number(args.get('num_axes') ?? 1);
  return type === 'Affine' && axes >= 0 ? [axes, axes] : [];
}

/** Old .caffemodel files pad every shape to four numbers with leading ones. Only its reader knows how many. */
export function dropShapePadding(operators: readonly Operator[], weights: Weights): void {
  for (const operator of operators) {
    weightRanks(operator).forEach((rank, i) => {
      const name = operator.inputs[i + 1];
      const tensor = weights.get(name);
      if (tensor?.dims.length !== PADDED_RANK || rank >= PADDED_RANK) return;
      const padding = tensor.dims.slice(0, PADDED_RANK - rank);
      if (padding.some((size) => size !== 1)) return;
      weights.set(name, tensorFromBytes(tensor.type, tensor.dims.slice(padding.length), bytesOf(tensor)));
    });
  }
}
