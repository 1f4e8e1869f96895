// Opens a dataset's pictures: finds the broken ones, and the way up that each was labelled.
import { InputError, quote } from '../../graph/errors.js';
import { warnOfFewBits } from '../check/bit-depth.js';
import type { Samples } from '../dataset.js';
import { looksWhole, readHeader } from '../pictures/codecs/formats.js';
import { uprightSize, type PictureHeader } from '../pictures/codecs/header.js';
import type { Picture, Size } from '../pictures/picture.js';
import { counted } from './findings.js';
import type { Reading } from './reading.js';

/** A picture's file, and the size that its labels were drawn on, as far as they tell. */
export interface ListedPicture extends Partial<Size> {
  path: string;
}

const HEADER_BYTES = 2 ** 16;
/**
 * How many of a split's pictures are decoded though they look whole. JPEG and PNG files show most damage without that,
 * and other formats little more than that they are cut short.
 */
const DECODED = { jpegOrPng: 200, others: 5000, deep: 16, pixels: 1e8 };

/** The header of each picture that can be read. */
async function examine(reading: Reading, paths: readonly string[]): Promise<(PictureHeader | undefined)[]> {
  const { files, isThorough, findings } = reading;
  const left = { ...DECODED };
  const dim: string[] = [];
  const headers = await reading.each('pictures', paths, async (path) => {
    const bytes = await files.read(path, isThorough ? undefined : HEADER_BYTES);
    const known = readHeader(bytes);
    const header = known ?? (await files.pictureHeader(path));
    if (!isThorough) return header;
    const isSampled = known
      ? left.jpegOrPng-- > 0 && (left.pixels -= header.width * header.height) > 0
      : left.others-- > 0;
    if (header.bits > 8 && left.deep-- > 0) {
      const warning = await warnOfFewBits(files.picture(path));
      if (warning) dim.push(warning);
    } else if (isSampled || !looksWhole(bytes, files.zlib.crc32)) await files.picture(path).read();
    return header;
  });
  // One stands for all.
  if (dim.length > 0) findings.warnings.add(dim.sort()[0]);
  return headers;
}

/** Samples whose labels hold whichever way up the picture is. Only a thorough reading opens the files now. */
export async function wholePictures<T extends object>(
  reading: Reading,
  paths: readonly string[],
  labelsOf: (index: number) => T,
): Promise<Samples<T & { picture: Picture }>> {
  const { files } = reading;
  if (reading.isThorough) await examine(reading, paths);
  return {
    length: paths.length,
    at: (index) => ({ picture: files.picture(paths[index]), ...labelsOf(index) }),
  };
}

export function hasSize(listed: Partial<Size>, { width, height }: Size): boolean {
  return width === (listed.width ?? width) && height === (listed.height ?? height);
}

export function sizeMismatch(name: string, size: Size, listed: Partial<Size>): InputError {
  return new InputError(
    `The picture ${quote(name)} is ${size.width} wide and ${size.height} high, and its labels were drawn on one of ${listed.width ?? '?'} by ${listed.height ?? '?'}. ` +
      'Use the picture that was labelled.',
  );
}

/** Whether the listed size shows that a picture was labelled upright, or as it is stored. */
function wasUpright(listed: ListedPicture, header: PictureHeader): boolean | undefined {
  const [upright, stored] = [uprightSize(header), header].map((size) => hasSize(listed, size));
  return upright === stored ? undefined : upright;
}

/**
 * Some tools turn a picture as its EXIF data says before it is labelled, and some do not. A quarter turn shows which
 * by the listed size, and the other pictures are taken to come from the same tool.
 */
function turnsByDefault(
  { findings, files, options }: Reading,
  turned: readonly [ListedPicture, PictureHeader][],
): boolean {
  if (options.exif) return options.exif === 'apply';
  const shown = turned.map((pair) => wasUpright(...pair));
  const isStored = shown.includes(false) && !shown.includes(true);
  const subject = (among: typeof turned): string =>
    `EXIF data turns ${counted(among.length, 'picture')}, such as ${files.quoted(among[0][0].path)}.`;
  const open = turned.filter((_, i) => shown[i] === undefined);
  if (isStored)
    findings.notes.add(
      `${subject(turned)} The listed sizes show that the labels ignore it, so the pictures are read as stored.`,
    );
  else if (open.length > 0 && shown.includes(true) === shown.includes(false))
    findings.warnings.add(
      `${subject(open)} The labels are taken to be on the turned pictures. If they are not, give --exif ignore.`,
    );
  return !isStored;
}

/** Pictures for boxes or masks, each the way up that it was labelled. Each keeps its size, which every batch asks for. */
export async function labelledPictures(
  reading: Reading,
  listed: readonly ListedPicture[],
): Promise<({ picture: Picture; size: Size } | undefined)[]> {
  const { files, findings, options } = reading;
  const headers = await examine(
    reading,
    listed.map(({ path }) => path),
  );
  const turned = headers.flatMap((header, i): [ListedPicture, PictureHeader][] =>
    header && header.orientation > 1 ? [[listed[i], header]] : [],
  );
  const byDefault = turnsByDefault(reading, turned);
  return headers.map((header, i) => {
    if (!header) return undefined;
    const upright = options.exif ? byDefault : (wasUpright(listed[i], header) ?? byDefault);
    const size = uprightSize(upright ? header : { ...header, orientation: 1 });
    const picture = files.picture(listed[i].path, upright);
    if (hasSize(listed[i], size)) return { picture: { ...picture, size: async () => size }, size };
    findings.errors.add(sizeMismatch(picture.name, size, listed[i]).message);
    return undefined;
  });
}
