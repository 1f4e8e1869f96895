import { judge, type Detection } from '../digit-detector/detections.js';
import { SCENE_SIDE, type Scene } from '../digit-detector/scenes.js';
import { element } from './dom.js';

function pictureOf({ pixels }: Scene): HTMLCanvasElement {
  const image = new ImageData(SCENE_SIDE, SCENE_SIDE);
  pixels.forEach((value, i) => image.data.set([255 * value, 255 * value, 255 * value, 255], 4 * i));
  const canvas = Object.assign(element('canvas', ''), { width: SCENE_SIDE, height: SCENE_SIDE });
  canvas.getContext('2d')!.putImageData(image, 0, 0);
  return canvas;
}

function boxOf({ label, score, box }: Detection, isRight: boolean): HTMLElement {
  const frame = element('div', `box ${isRight ? 'right' : 'wrong'}`, element('span', '', String(label)));
  const share = (pixels: number): string => `${(100 * Math.max(pixels, 0)) / SCENE_SIDE}%`;
  frame.style.inset = [box.top, SCENE_SIDE - box.right, SCENE_SIDE - box.bottom, box.left]
    .map(share)
    .join(' ');
  frame.title = `${label}, with a score of ${score.toFixed(2)}`;
  return frame;
}

export function sceneView(scene: Scene, detections: readonly Detection[] = []): HTMLElement {
  const verdicts = judge(scene, detections);
  return element('div', 'scene', pictureOf(scene), ...detections.map((each, i) => boxOf(each, verdicts[i])));
}
