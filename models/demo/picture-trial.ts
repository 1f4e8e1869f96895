// Tries a converted model on a picture.
import { colorOf, tinted } from '../../data/masks/tint.js';
import { pictureOf, type Picture } from '../../data/pictures/picture.js';
import { Predictor } from '../../training/predictor/web-predictor.js';
import type { Prediction } from '../../training/tasks/parts/prediction.js';
import { element } from './dom.js';
import { canvasOf, frameOf } from './scene-view.js';

const LONGEST_SHOWN_SIDE = 800;

function captionOf({ name, score }: Prediction): string {
  return `${name} (${(100 * score).toFixed(1)}%)`;
}

/** The picture with its boxes and masks, and a list of what was found. */
export async function tryOnPicture(model: Uint8Array, picture: Picture): Promise<HTMLElement[]> {
  const predictor = await Predictor.create(model, { device: 'wasm' });
  const [found] = await predictor.predict([picture]).finally(() => predictor.release());
  const size = await picture.size();
  const masks = found.map(({ mask, label }) => ({ mask, color: colorOf(label) }));
  const factor = Math.min(LONGEST_SHOWN_SIDE / Math.max(size.width, size.height), 1);
  const shown = await pictureOf(tinted(await picture.read(), masks)).read({
    width: Math.ceil(size.width * factor),
    height: Math.ceil(size.height * factor),
  });
  const frames = found.flatMap(({ box, name }) => (box ? [frameOf(box, size, 'right', name)] : []));
  const lines = found.length > 0 ? found.map(captionOf) : ['Nothing was found.'];
  return [
    element('div', 'scene', canvasOf(shown), ...frames),
    element('ul', 'found', ...lines.map((line) => element('li', '', line))),
  ];
}
