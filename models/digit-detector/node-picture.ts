import { Canvas, TEXT_HEIGHT, textWidth, type Color, type Point } from '../../cli/picture/canvas.js';
import { judge, type Detection } from './detections.js';
import { SCENE_SIDE, type Scene } from './scenes.js';

const COLUMNS = 4;
const ZOOM = 3;
const GAP = 16;
const TILE = SCENE_SIDE * ZOOM + GAP;
const PADDING = 2;

const GROUND: Color = [40, 44, 52];
const RIGHT: Color = [74, 222, 128];
const WRONG: Color = [248, 113, 113];
const LETTERING: Color = [0, 0, 0];

function drawScene(canvas: Canvas, [left, top]: Point, scene: Scene, detections: readonly Detection[]): void {
  const at = (x: number, y: number): Point => [Math.round(left + x * ZOOM), Math.round(top + y * ZOOM)];
  scene.pixels.forEach((value, index) => {
    const grey = Math.round(255 * value);
    canvas.rectangle(at(index % SCENE_SIDE, Math.floor(index / SCENE_SIDE)), ZOOM, ZOOM, [grey, grey, grey]);
  });
  const verdicts = judge(scene, detections);
  detections.forEach(({ label, box }, index) => {
    const color = verdicts[index] ? RIGHT : WRONG;
    const corners = [
      at(box.left, box.top),
      at(box.right, box.top),
      at(box.right, box.bottom),
      at(box.left, box.bottom),
    ];
    canvas.path([...corners, corners[0]], 1.5, color);
    const [width, height] = [textWidth(`${label}`) + 2 * PADDING, TEXT_HEIGHT + 2 * PADDING];
    const [x, y] = [corners[0][0] - width / 2, corners[0][1] - height / 2];
    canvas.rectangle([x, y], width, height, color);
    canvas.text([x + PADDING, y + PADDING], `${label}`, LETTERING);
  });
}

/** A PNG of the scenes in a grid, with right detections in green and wrong ones in red. */
export function drawDetections(scenes: readonly Scene[], detections: readonly Detection[][]): Uint8Array {
  const canvas = new Canvas(COLUMNS * TILE + GAP, Math.ceil(scenes.length / COLUMNS) * TILE + GAP, GROUND);
  scenes.forEach((scene, index) => {
    const corner: Point = [GAP + (index % COLUMNS) * TILE, GAP + Math.floor(index / COLUMNS) * TILE];
    drawScene(canvas, corner, scene, detections[index]);
  });
  return canvas.toPng();
}
