// From a detector's rows to the objects in each picture.
import { suppressOverlaps, type Detection } from '../../../data/detection/boxes.js';
import {
  imageInfoOf,
  paddedBatch,
  paddedSize,
  readScaled,
  scaledSize,
  type Framing,
} from '../../../data/detection/framing.js';
import type { DetectorInput } from '../../../data/detection/loader.js';
import { finalDetections } from '../../../data/detection/results.js';
import { pictureInputOf } from '../../../data/pictures/preprocessing.js';
import { DETECTION_OUTPUTS, IMAGE_INFO, IMAGE_INFO_COLUMNS } from '../../../graph/metadata/detections.js';
import type { Model } from '../../../graph/model.js';
import { toNumbers, type TensorData } from '../../../graph/tensor/tensor.js';
import { best, wholePictures, type Reader } from '../parts/prediction.js';
import { CANDIDATES } from './detector.js';

export const FOR_BOXES = { threshold: 0.3, top: 100, nms: 0.5 };

/** Each picture scaled and padded. */
export function framedPictures(framing: DetectorInput): Pick<Reader, 'input' | 'sizeOf' | 'feeds'> {
  const { input } = framing.pictures;
  return {
    input,
    sizeOf: async (picture) => paddedSize(framing, [scaledSize(framing, await picture.size())]),
    async feeds(pictures) {
      const batch = await Promise.all(pictures.map((picture) => readScaled(framing, picture)));
      const size = paddedSize(
        framing,
        batch.map(({ pixels }) => pixels),
      );
      return { [input]: paddedBatch(framing, batch, size), ...framing.describe(batch, size) };
    },
  };
}

/** For a detector from a config. */
export function withImageInfo(framing: Framing): DetectorInput {
  return {
    ...framing,
    describe: (batch) => ({ [IMAGE_INFO]: imageInfoOf(framing, batch, IMAGE_INFO_COLUMNS) }),
  };
}

/** For a file that gives its final detections. Without `withMasks` its mask head does not run. */
export function finalReader(model: Model, withMasks: boolean): Reader {
  const { masks, maskBoxes, ...rest } = DETECTION_OUTPUTS;
  return {
    ...framedPictures(withImageInfo({ pictures: pictureInputOf(model) })),
    outputs: [...Object.values(rest), ...(withMasks ? [masks, maskBoxes] : [])],
    defaults: { ...FOR_BOXES, top: Infinity, nms: 1 },
    async read(outputs, pictures, { threshold, top, nms, acrossClasses }) {
      const sizes = await Promise.all(pictures.map((picture) => picture.size()));
      // Boxes of two classes have not met in the file's NMS.
      const overlap = acrossClasses && nms === 1 ? FOR_BOXES.nms : nms;
      return finalDetections(outputs, sizes).map((all) => {
        const shown = all.filter(({ score }) => score >= threshold);
        const kept = overlap < 1 ? suppressOverlaps(shown, overlap, top, acrossClasses) : shown.slice(0, top);
        return kept.map(({ paste, ...found }) => (paste ? { ...found, mask: paste() } : found));
      });
    },
  };
}

/** Rows of seven numbers whose first is the picture. */
function rowsByPicture(output: TensorData, count: number): number[][][] {
  const [values, rows] = [toNumbers(output), Array.from({ length: count }, (): number[][] => [])];
  for (let at = 0; at < values.length; at += 7) rows[values[at]]?.push(values.slice(at + 1, at + 7));
  return rows;
}

/** Its own layer has done the NMS. */
export function ssdReader(model: Model, output: string): Reader {
  return {
    ...wholePictures(model),
    outputs: [output],
    defaults: FOR_BOXES,
    async read(outputs, pictures, choice) {
      const sizes = await Promise.all(pictures.map((picture) => picture.size()));
      return rowsByPicture(outputs[output], pictures.length).map((own, i) => {
        const inPixels = (share: number, corner: number): number =>
          Math.min(Math.max(share, 0), 1) * sizes[i][corner % 2 ? 'height' : 'width'];
        const found = own.map(([label, score, ...box]): Detection => ({
          label,
          score,
          box: box.map(inPixels) as never,
        }));
        return best(
          found.filter(({ label }) => label >= 0),
          choice,
        );
      });
    },
  };
}

/** For a RetinaNet or FCOS that ends in its decoder. */
export function denseReader(detector: DetectorInput): Reader {
  return {
    ...framedPictures(detector),
    outputs: [CANDIDATES],
    defaults: FOR_BOXES,
    read: async (outputs, pictures, { threshold, top, nms, acrossClasses }) =>
      rowsByPicture(outputs[CANDIDATES], pictures.length).map((own) => {
        const found = own.map(([x1, y1, x2, y2, score, label]): Detection => ({
          label: label - 1,
          score,
          box: [x1, y1, x2, y2],
        }));
        // An anchor in the padding is clipped to nothing.
        return suppressOverlaps(
          found.filter(({ score, box }) => score >= threshold && box[2] > box[0] && box[3] > box[1]),
          nms,
          top,
          acrossClasses,
        );
      }),
  };
}
