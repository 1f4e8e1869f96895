import type { TensorData } from '../../graph/tensor/tensor.js';
import type { Box } from './digits.js';
import { SCENE_SIDE, type Scene } from './scenes.js';

/** The network predicts one class and one box for each cell of `STRIDE` by `STRIDE` pixels. */
const STRIDE = 8;
const GRID_SIDE = SCENE_SIDE / STRIDE;
export const CELL_COUNT = GRID_SIDE ** 2;
export const BOX_FIELDS = 4;

/** The side of the box that a prediction of zero stands for. */
const ANCHOR_SIDE = 18;
/** A cell this near to a digit's centre must find it. One a little farther off is not judged. */
const POSITIVE_REACH = 6;
const IGNORED_REACH = 8;
const BACKGROUND = 0;
const IGNORED = -1;

function cellCentre(cell: number): [x: number, y: number] {
  return [((cell % GRID_SIDE) + 0.5) * STRIDE, (Math.floor(cell / GRID_SIDE) + 0.5) * STRIDE];
}

/** The offset of the box's centre from the cell's, in cells, and the logarithms of its sides over the anchor's. */
function encodeBox({ left, top, right, bottom }: Box, cell: number): number[] {
  const [x, y] = cellCentre(cell);
  return [
    ((left + right) / 2 - x) / STRIDE,
    ((top + bottom) / 2 - y) / STRIDE,
    Math.log((right - left) / ANCHOR_SIDE),
    Math.log((bottom - top) / ANCHOR_SIDE),
  ];
}

export function decodeBox([dx, dy, logWidth, logHeight]: readonly number[], cell: number): Box {
  const [cellX, cellY] = cellCentre(cell);
  const [x, y] = [cellX + dx * STRIDE, cellY + dy * STRIDE];
  const [width, height] = [ANCHOR_SIDE * Math.exp(logWidth), ANCHOR_SIDE * Math.exp(logHeight)];
  return { left: x - width / 2, top: y - height / 2, right: x + width / 2, bottom: y + height / 2 };
}

export function imageBatch(scenes: readonly Scene[]): TensorData {
  const data = new Float32Array(scenes.length * SCENE_SIDE ** 2);
  scenes.forEach(({ pixels }, index) => data.set(pixels, index * pixels.length));
  return { type: 'float32', dims: [scenes.length, 1, SCENE_SIDE, SCENE_SIDE], data };
}

interface Targets {
  labels: Float32Array;
  boxes: Float32Array;
  inside: Float32Array;
}

function assignCells({ objects }: Scene, sceneIndex: number, { labels, boxes, inside }: Targets): void {
  for (const { label, box } of objects) {
    for (let cell = 0; cell < CELL_COUNT; cell++) {
      const code = encodeBox(box, cell);
      const distance = Math.max(Math.abs(code[0]), Math.abs(code[1])) * STRIDE;
      const at = sceneIndex * CELL_COUNT + cell;
      if (distance <= IGNORED_REACH && labels[at] === BACKGROUND) labels[at] = IGNORED;
      if (distance > POSITIVE_REACH) continue;
      labels[at] = label + 1;
      code.forEach((value, field) => {
        const index = (sceneIndex * BOX_FIELDS + field) * CELL_COUNT + cell;
        boxes[index] = value;
        inside[index] = 1;
      });
    }
  }
}

/** The feeds of one training step. */
export function trainingBatch(scenes: readonly Scene[]): Record<string, TensorData> {
  const cells = scenes.length * CELL_COUNT;
  const targets = {
    labels: new Float32Array(cells),
    boxes: new Float32Array(cells * BOX_FIELDS),
    inside: new Float32Array(cells * BOX_FIELDS),
  };
  scenes.forEach((scene, index) => assignCells(scene, index, targets));
  // The box loss is divided by the batch size. These weights make it a mean over the positive cells.
  const positives = Math.max(targets.labels.filter((label) => label > BACKGROUND).length, 1);
  const outside = targets.inside.map((weight) => (weight * scenes.length) / positives);
  const maps = (data: Float32Array, channels: number): TensorData => ({
    type: 'float32',
    dims: [scenes.length, channels, GRID_SIDE, GRID_SIDE],
    data,
  });
  return {
    image: imageBatch(scenes),
    labels: maps(targets.labels, 1),
    box_targets: maps(targets.boxes, BOX_FIELDS),
    inside_weights: maps(targets.inside, BOX_FIELDS),
    outside_weights: maps(outside, BOX_FIELDS),
  };
}
