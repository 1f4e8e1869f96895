// A decoder becomes many standard nodes, from which its anchors could not be read back. So the model records it.
import { MetadataEntry } from './entry.js';

/** Each level has an anchor for every ratio, scale, row and column, ordered from slowest to fastest in that way. */
export interface AnchorLayout {
  /** One for each level. An anchor's centre is at `(column, row) * stride`. */
  strides: readonly number[];
  /** Height over width. */
  ratios: readonly number[];
  /** The root of an anchor's area, in strides. */
  scales: readonly number[];
}

/** The names of a decoder's inputs in the model. */
export interface DecoderTensors {
  /** `[N, anchors, classes]`, or `[N, anchors]` for an RPN. */
  scores: string;
  /** `[N, 4, anchors]`. */
  deltas: string;
  /** `[N, 4]`: height, width, y scale and x scale. */
  imageInfo: string;
  /** `[levels, 2]`: rows and columns. */
  gridInfo: string;
}

/** One of SeetaDet's decoders. */
export interface Decoder extends AnchorLayout {
  type: 'dense' | 'rpn';
  /** Deltas move and scale the anchor, or are distances from its centre. */
  transform: 'default' | 'linear';
  /** How many candidates a level may give. */
  topK: number;
  scoreThreshold?: number;
  tensors: DecoderTensors;
}

function isWhole({ strides, ratios, scales, topK, tensors }: Decoder): boolean {
  const { scores, deltas, imageInfo, gridInfo } = tensors;
  return (
    [strides, ratios, scales, [topK]].every((list) => list.length > 0 && list.every((value) => value > 0)) &&
    [scores, deltas, imageInfo, gridInfo].every((name) => typeof name === 'string')
  );
}

export const DECODERS = new MetadataEntry<{ decoders: Decoder[] }>(
  'dragon-onnx.decoders',
  1,
  ({ decoders }) => decoders.every(isWhole),
);

/** The anchors of one feature map. */
export interface AnchorLevel {
  stride: number;
  /** The width and height of each anchor of a cell. */
  shapes: readonly (readonly [number, number])[];
  /** The centre of the first cell, on both axes. */
  origin: number;
}

export function levelsOf(layout: AnchorLayout): AnchorLevel[] {
  return layout.strides.map((stride) => ({ stride, shapes: cellAnchors(layout, stride), origin: 0 }));
}

/** The width and height of each anchor of one cell. */
export function cellAnchors({ ratios, scales }: AnchorLayout, stride: number): [number, number][] {
  return ratios.flatMap((ratio) =>
    scales.map((scale): [number, number] => [
      (stride * scale) / Math.sqrt(ratio),
      stride * scale * Math.sqrt(ratio),
    ]),
  );
}
