// Tries a converted model on a picture.
import type { Picture } from '../../../data/pictures/picture.js';
import { Predictor } from '../../../training/predictor/web-predictor.js';
import { element } from '../dom.js';
import { captionOf, foundView, previewOf } from '../found-view.js';

const LONGEST_SHOWN_SIDE = 800;

/** The picture with its boxes and masks, and a list of what was found. */
export async function tryOnPicture(model: Uint8Array, picture: Picture): Promise<HTMLElement[]> {
  const predictor = await Predictor.create(model, { device: 'wasm' });
  const [found] = await predictor.predict([picture]).finally(() => predictor.release());
  const lines = found.length > 0 ? found.map(captionOf) : ['Nothing was found.'];
  return [
    foundView(await previewOf(picture, found, LONGEST_SHOWN_SIDE)),
    element('ul', 'found', ...lines.map((line) => element('li', '', line))),
  ];
}
