// From maps of scores to a class for each pixel of a picture.
import { convertTensor, type TensorData } from '../../graph/tensor/tensor.js';
import { maskOf, type Mask } from './run-lengths.js';
import type { Size } from '../pictures/picture.js';

/** A class for each pixel, row by row. */
export interface Labels extends Size {
  data: Int32Array;
}

/** The pixels of one class. */
export interface Region {
  label: number;
  /** The mean probability of the class over them. */
  score: number;
  mask: Mask;
}

function sampleOf(scores: TensorData, sample: number): Float32Array {
  const length = scores.data.length / scores.dims[0];
  const data = scores.data.subarray(sample * length, (sample + 1) * length);
  return convertTensor({ type: scores.type, dims: [length], data } as TensorData, 'float32')
    .data as Float32Array;
}

/** For each new place along an axis, the old one whose middle is nearest to its middle. */
export function nearestPlaces(from: number, to: number): Int32Array {
  return Int32Array.from({ length: to }, (_, i) => Math.floor(((i + 0.5) * from) / to));
}

/** For each new place, the two old ones around it and the share of the second. */
function neighbours(from: number, to: number): [number, number, number][] {
  return Array.from({ length: to }, (_, i) => {
    const at = Math.max(((i + 0.5) * from) / to - 0.5, 0);
    return [Math.floor(at), Math.min(Math.floor(at) + 1, from - 1), at % 1];
  });
}

/** The best class of each pixel, with `[batch, classes, height, width]` scores scaled bilinearly to `size`. */
export function bestClasses(scores: TensorData, sample: number, { width, height }: Size): Labels {
  const [[, classes, rows, columns], values] = [scores.dims, sampleOf(scores, sample)];
  const [data, line] = [new Int32Array(width * height), new Float32Array(columns * classes)];
  const across = neighbours(columns, width);
  neighbours(rows, height).forEach(([above, below, down], y) => {
    for (let label = 0; label < classes; label++) {
      const [upper, lower] = [(label * rows + above) * columns, (label * rows + below) * columns];
      for (let x = 0; x < columns; x++)
        line[x * classes + label] = values[upper + x] + down * (values[lower + x] - values[upper + x]);
    }
    for (let x = 0; x < width; x++) {
      const [left, right, share] = [across[x][0] * classes, across[x][1] * classes, across[x][2]];
      let most = -Infinity;
      for (let label = 0; label < classes; label++) {
        const score = line[left + label] + share * (line[right + label] - line[left + label]);
        if (!(score > most)) continue;
        most = score;
        data[y * width + x] = label;
      }
    }
  });
  return { width, height, data };
}

/** The log of the softmax's divisor, at each place. */
function logTotals(values: Float32Array, classes: number): Float64Array {
  const area = values.length / classes;
  return Float64Array.from({ length: area }, (_, place) => {
    let [most, total] = [-Infinity, 0];
    for (let at = place; at < values.length; at += area) most = Math.max(most, values[at]);
    for (let at = place; at < values.length; at += area) total += Math.exp(values[at] - most);
    return most + Math.log(total);
  });
}

/** Each class that has a pixel in a picture of this size, the largest first. */
export function regionsOf(scores: TensorData, sample: number, size: Size): Region[] {
  const [[, classes, rows, columns], values] = [scores.dims, sampleOf(scores, sample)];
  const { width, height, data } = bestClasses(scores, sample, size);
  const [totals, down, across] = [
    logTotals(values, classes),
    nearestPlaces(rows, height),
    nearestPlaces(columns, width),
  ];
  const found = Array.from({ length: classes }, (_, label) => ({
    label,
    spans: [] as [number, number][],
    area: 0,
    sum: 0,
  }));
  for (let x = 0, at = 0; x < width; x++) {
    for (let y = 0; y < height; y++, at++) {
      const [region, place] = [found[data[y * width + x]], down[y] * columns + across[x]];
      const last = region.spans.at(-1);
      if (last?.[1] === at) last[1]++;
      else region.spans.push([at, at + 1]);
      region.area++;
      region.sum += Math.exp(values[region.label * totals.length + place] - totals[place]);
    }
  }
  return found
    .filter(({ area }) => area > 0)
    .sort((a, b) => b.area - a.area)
    .map(({ label, spans, area, sum }) => ({
      label,
      score: sum / area,
      mask: maskOf(spans, size),
    }));
}
