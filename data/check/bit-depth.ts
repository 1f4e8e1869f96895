import { quote } from '../../graph/errors.js';
import type { Picture } from '../pictures/picture.js';

/** Cameras write 10, 12 or 14 bits into files of 16. */
const BRIGHTEST_OF_14_BITS = 63;

/** For a picture of more than 8 bits: a warning if it uses so few of them that it is read as nearly black. */
export async function warnOfFewBits(picture: Picture): Promise<string | undefined> {
  const brightest = (await picture.read()).data.reduce((most, level) => Math.max(most, level), 0);
  if (brightest > BRIGHTEST_OF_14_BITS) return undefined;
  return (
    `${quote(picture.name)} is a 16-bit file that uses at most ${40 - Math.clz32(brightest)} bits, so it is read as nearly black: ` +
    `levels 0 to ${brightest} of 255. Stretch such pictures to the full range, or give them as arrays.`
  );
}
