// How large a segmentation model's pictures are, and its maps of scores.
import { builderFor } from '../../../custom-ops/definitions/index.js';
import type { Size } from '../../../data/pictures/picture.js';
import { pixelInputOf, type PictureInput } from '../../../data/pictures/preprocessing.js';
import { InputError } from '../../../graph/errors.js';
import { traceBack } from '../../../graph/edit.js';
import type { Model } from '../../../graph/model.js';

/** An encoder halves a picture five times, and a decoder must meet each size again. */
const ALIGNMENT = 32;
const LONGEST_SIDE = 512;

function scaled({ width, height }: Size, factor: number): Size {
  const aligned = (length: number): number =>
    Math.max(Math.round((length * factor) / ALIGNMENT), 1) * ALIGNMENT;
  return { width: aligned(width), height: aligned(height) };
}

/** The size to train at, where nothing says one. */
export function usualSize(picture: Size): Size {
  return scaled(picture, Math.min(1, LONGEST_SIDE / Math.max(picture.width, picture.height)));
}

function sidesOf(input: PictureInput): number {
  return input.layout === 'NCHW' ? 2 : 1;
}

/** The size at which a whole picture goes in. A model that was trained on crops sees it at their scale, if it can. */
export function wholeSize({ graph }: Model, input: PictureInput): Size | ((picture: Size) => Size) {
  const { size, resize } = input;
  const { dims } = graph.inputs.find(({ name }) => name === input.input)!;
  if (resize && typeof dims?.[sidesOf(input)] !== 'number')
    return (picture) => scaled(picture, resize / Math.min(picture.width, picture.height));
  return size ? { height: size[0], width: size[1] } : (picture) => picture;
}

/** The size of the scores for pictures of this size, where shape inference can tell. */
export function scoreSize(model: Model, logits: string, { width, height }: Size): Size | undefined {
  try {
    const input = pixelInputOf(model);
    const inputs = model.graph.inputs.map((value) =>
      value.name === input.input
        ? { ...value, dims: value.dims?.toSpliced(sidesOf(input), 2, height, width) }
        : value,
    );
    const { nodes } = traceBack(model.graph, [logits]);
    const g = builderFor({ ...model.graph, inputs, nodes, outputs: [], valueInfo: [] });
    const [, , rows, columns] = g.value(logits).dims ?? [];
    return typeof rows === 'number' && typeof columns === 'number'
      ? { height: rows, width: columns }
      : undefined;
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

/** Whether there is a score for each pixel of the picture. */
export function keepsSize(model: Model, logits: string): boolean {
  const picture = model.graph.inputs.find(({ dims }) => dims?.length === 4);
  if (!picture) return false;
  const [height, width] = pixelInputOf(model).size ?? [LONGEST_SIDE, LONGEST_SIDE];
  const found = scoreSize(model, logits, { width, height });
  return found?.width === width && found.height === height;
}
