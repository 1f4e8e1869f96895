// Reads what detectors give for a batch as the detections of each picture.
import { DETECTION_OUTPUTS as OUT } from '../../graph/metadata/detections.js';
import { toNumbers, type TensorData } from '../../graph/tensor/tensor.js';
import type { Box } from '../dataset.js';
import { pasteMask } from '../masks/paste.js';
import type { Mask } from '../masks/run-lengths.js';
import type { Size } from '../pictures/picture.js';
import type { Detection } from './boxes.js';

/** A detection whose mask is made only if it is wanted. */
export interface Candidate extends Detection {
  paste?(): Mask;
}

function boxAt({ data }: TensorData, row: number): Box {
  return Array.from((data as Float32Array).subarray(4 * row, 4 * row + 4)) as unknown as Box;
}

/** From the outputs of a file that does its own NMS. */
export function finalDetections(outputs: Record<string, TensorData>, sizes: readonly Size[]): Candidate[][] {
  const [scores, labels, images] = [OUT.scores, OUT.labels, OUT.images].map((name) =>
    toNumbers(outputs[name]),
  );
  const masks = outputs[OUT.masks] as TensorData | undefined;
  const found = sizes.map((): Candidate[] => []);
  images.forEach((image, row) => {
    const paste = (): Mask => {
      const cells = masks!.dims[1] * masks!.dims[2];
      const square = (masks!.data as Float32Array).subarray(row * cells, (row + 1) * cells);
      return pasteMask(square, boxAt(outputs[OUT.maskBoxes], row), sizes[image]);
    };
    found[image].push({
      label: labels[row],
      score: scores[row],
      box: boxAt(outputs[OUT.boxes], row),
      paste: masks && paste,
    });
  });
  return found;
}
