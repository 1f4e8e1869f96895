// How a detector sees a picture: scaled, and padded at its right and bottom.
import type { Preprocessing } from '../../graph/metadata/pictures.js';
import { tensorOf, type TensorData } from '../../graph/tensor/tensor.js';
import { batchOf } from '../pictures/batch.js';
import type { Picture, Pixels, Size } from '../pictures/picture.js';
import type { PictureInput } from '../pictures/preprocessing.js';

/** SeetaDet's for COCO, for a model that names none. Smaller pictures stay as they are. */
const USUAL_SIDES = { shorter: 800, longer: 1333 };

export interface Framing {
  pictures: PictureInput;
  /** The shorter sides at which a config trains, of which `pictures` has the largest, and its range of factors on those. */
  sizes?: { scales: readonly number[]; range: readonly [number, number] };
}

/** A picture, scaled for a detector. */
export interface Scaled {
  pixels: Pixels;
  original: Size;
  flipped?: boolean;
}

/** As NumPy rounds. */
function roundToEven(value: number): number {
  return value % 1 === 0.5 ? 2 * Math.round(value / 2) : Math.round(value);
}

function factorFor({ size, resize, longestSide = Infinity }: Preprocessing, { width, height }: Size): number {
  const [shorter, longer] = [Math.min(width, height), Math.max(width, height)];
  const fitting = size ? Math.min(size[0] / height, size[1] / width) : Infinity;
  if (!resize)
    return size ? fitting : Math.min(1, USUAL_SIDES.shorter / shorter, USUAL_SIDES.longer / longer);
  const factor =
    roundToEven((resize / shorter) * longer) > longestSide ? longestSide / longer : resize / shorter;
  const fits = !size || (Math.round(height * factor) <= size[0] && Math.round(width * factor) <= size[1]);
  return fits ? factor : fitting;
}

export function scaledSize({ pictures }: Framing, original: Size): Size {
  if (pictures.stretch && pictures.size) return { height: pictures.size[0], width: pictures.size[1] };
  const factor = factorFor(pictures, original);
  const [width, height] = [original.width, original.height].map((side) =>
    Math.max(Math.round(side * factor), 1),
  );
  return { width, height };
}

export function paddedSize({ pictures: { size, multiple = 1 } }: Framing, scaled: readonly Size[]): Size {
  const [height, width] = (
    size ?? (['height', 'width'] as const).map((side) => Math.max(...scaled.map((each) => each[side])))
  ).map((length) => Math.ceil(length / multiple) * multiple);
  return { width, height };
}

export async function readScaled(framing: Framing, picture: Picture): Promise<Scaled> {
  const original = await picture.size();
  return { original, pixels: await picture.read(scaledSize(framing, original)) };
}

/** What boxes are divided by, down and across. A detector with sides of its own takes no account of the rounding. */
export function scalesOf(framing: Framing, original: Size): [number, number] {
  const [{ pictures }, scaled] = [framing, scaledSize(framing, original)];
  if (pictures.resize && !pictures.stretch)
    return [factorFor(pictures, original), factorFor(pictures, original)];
  return [scaled.height / original.height, scaled.width / original.width];
}

/** The first `columns` of: scaled height and width, the two scales, original height and width. */
export function imageInfoOf(framing: Framing, batch: readonly Scaled[], columns: number): TensorData {
  const rows = batch.map(({ pixels, original }) =>
    [pixels.height, pixels.width, ...scalesOf(framing, original), original.height, original.width].slice(
      0,
      columns,
    ),
  );
  return tensorOf('float32', [batch.length, columns], rows.flat());
}

export function paddedBatch(framing: Framing, batch: readonly Scaled[], size: Size): TensorData {
  const views = batch.map(({ pixels, flipped = false }) => ({
    pixels,
    flipped,
    left: 0,
    top: 0,
    width: pixels.width,
    height: pixels.height,
  }));
  return batchOf(views, framing.pictures, size);
}
