import type { TensorData } from '../../../graph/tensor/tensor.js';
import { at, generate, sumOver } from './support.js';

// Dragon's vision operators as plain loops over channels-first data.

export interface Geometry {
  kernel: number[];
  strides: number[];
  dilations: number[];
  /** The leading pads. */
  before: number[];
  /** The spatial size of the result. */
  size: number[];
}

function overTaps({ kernel }: Geometry, term: (i: number, j: number) => number): number {
  return sumOver(kernel[0], (i) => sumOver(kernel[1], (j) => term(i, j)));
}

export function convolve(x: TensorData, w: TensorData, b: TensorData, group: number, geometry: Geometry) {
  const { strides, dilations, before, size } = geometry;
  const [outputs, inputs] = w.dims;
  return generate([x.dims[0], outputs, ...size], (n, o, ...place) => {
    const first = Math.floor(o / (outputs / group)) * inputs;
    const source = (axis: number, tap: number) =>
      place[axis] * strides[axis] - before[axis] + tap * dilations[axis];
    const product = (c: number, i: number, j: number) =>
      (at(x, n, first + c, source(0, i), source(1, j)) ?? 0) * at(w, o, c, i, j)!;
    return at(b, o)! + sumOver(inputs, (c) => overTaps(geometry, (i, j) => product(c, i, j)));
  });
}

export function deconvolve(x: TensorData, w: TensorData, b: TensorData, group: number, geometry: Geometry) {
  const { strides, dilations, before, size } = geometry;
  const [inputs, outputs] = [w.dims[0] / group, w.dims[1]];
  return generate([x.dims[0], outputs * group, ...size], (n, o, ...place) => {
    const first = Math.floor(o / outputs) * inputs;
    const source = (axis: number, tap: number) => {
      const index = (place[axis] + before[axis] - tap * dilations[axis]) / strides[axis];
      return Number.isInteger(index) ? index : -1;
    };
    const product = (c: number, i: number, j: number) =>
      (at(x, n, c, source(0, i), source(1, j)) ?? 0) * at(w, c, o % outputs, i, j)!;
    return at(b, o)! + sumOver(inputs, (c) => overTaps(geometry, (i, j) => product(first + c, i, j)));
  });
}

export function pool(x: TensorData, mode: string, { kernel, strides, before, size }: Geometry) {
  return generate([x.dims[0], x.dims[1], ...size], (n, c, ...place) => {
    const [rows, columns] = place.map((index, axis) => {
      const start = index * strides[axis] - before[axis];
      const end = Math.min(start + kernel[axis], x.dims[axis + 2] + before[axis]);
      return Array.from({ length: end - start }, (_, i) => start + i);
    });
    const values = rows.flatMap((i) => columns.flatMap((j) => at(x, n, c, i, j) ?? []));
    return mode === 'MAX'
      ? Math.max(...values)
      : sumOver(values.length, (i) => values[i]) / (rows.length * columns.length);
  });
}

export function resize(x: TensorData, size: number[], linear: boolean) {
  return generate([x.dims[0], x.dims[1], ...size], (n, c, ...place) => {
    const [rows, columns] = place.map((index, axis) => {
      const last = x.dims[axis + 2] - 1;
      const position = Math.fround(index * Math.fround((last + 1) / size[axis]));
      const low = Math.min(Math.floor(position), last);
      const share = linear ? position - low : 0;
      return [
        [low, 1 - share],
        [Math.min(low + 1, last), share],
      ];
    });
    return sumOver(2, (i) =>
      sumOver(2, (j) => at(x, n, c, rows[i][0], columns[j][0])! * rows[i][1] * columns[j][1]),
    );
  });
}
