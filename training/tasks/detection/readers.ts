// From a detector's rows to the objects in each picture.
import { suppressOverlaps, type Detection } from '../../../data/detection/boxes.js';
import { detectorFeeds, paddedSize, scaledSize } from '../../../data/detection/loader.js';
import type { Model } from '../../../graph/model.js';
import { toNumbers, type TensorData } from '../../../graph/tensor/tensor.js';
import { best, wholePictures, type Reader } from '../parts/prediction.js';
import { CANDIDATES, type Detector } from './detector.js';

const FOR_BOXES = { threshold: 0.3, top: 100, nms: 0.5 };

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

export function detectorReader(detector: Detector): Reader {
  return {
    input: detector.pictures.input,
    outputs: [CANDIDATES],
    defaults: FOR_BOXES,
    sizeOf: async (picture) => paddedSize(detector, [scaledSize(detector, await picture.size())]),
    async feeds(pictures) {
      const scenes = pictures.map(async (picture) => {
        const original = await picture.size();
        return { original, pixels: await picture.read(scaledSize(detector, original)) };
      });
      return detectorFeeds(detector, await Promise.all(scenes));
    },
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
