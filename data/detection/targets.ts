// Tells each anchor of a dense detector what to predict, by SeetaDet's rules for RetinaNet and for FCOS.
import { cellAnchors, type AnchorLayout, type Decoder } from '../../graph/metadata/decoders.js';
import type { Annotation, Box } from '../dataset.js';
import type { Size } from '../pictures/picture.js';
import { areaOf } from './boxes.js';

export const BACKGROUND = 0;
export const IGNORED = -1;

const POSITIVE_IOU = 0.5;
const NEGATIVE_IOU = 0.4;
/** In anchor widths: how near a box's centre a positive lies, and the least reach of its box on all but the finest level. */
const CENTRE_RADIUS = 1.5;
const LEAST_REACH = 4;

/** The anchors of one shape on one level. The first has the index `first`. */
interface Plane {
  level: number;
  stride: number;
  rows: number;
  columns: number;
  first: number;
  width: number;
  height: number;
}

/** For one picture. */
export interface Targets {
  /** For each anchor: its class from 1, `BACKGROUND` or `IGNORED`. */
  labels: Int32Array;
  /** `[4, anchors]`: the deltas that would decode to each positive's box. */
  deltas: Float32Array;
}

/** The rows and columns of each level. */
export function gridOf({ strides }: AnchorLayout, { width, height }: Size): [number, number][] {
  return strides.map((stride) => [Math.ceil(height / stride), Math.ceil(width / stride)]);
}

function planesOf(layout: AnchorLayout, size: Size): Plane[] {
  let next = 0;
  return gridOf(layout, size).flatMap(([rows, columns], level) =>
    cellAnchors(layout, layout.strides[level]).map(([width, height]) => {
      next += rows * columns;
      return {
        level,
        stride: layout.strides[level],
        rows,
        columns,
        first: next - rows * columns,
        width,
        height,
      };
    }),
  );
}

export function countAnchors(layout: AnchorLayout, size: Size): number {
  return planesOf(layout, size).reduce((sum, { rows, columns }) => sum + rows * columns, 0);
}

/** Visits the anchors whose centres lie strictly inside `region`. The others, which are most, cost nothing. */
function within(
  { stride, rows, columns, first }: Plane,
  region: Box,
  visit: (anchor: number, x: number, y: number) => void,
): void {
  const [left, top] = [region[0], region[1]].map((edge) => Math.max(Math.floor(edge / stride) + 1, 0));
  for (let row = top; row < rows && row * stride < region[3]; row++) {
    for (let column = left; column < columns && column * stride < region[2]; column++)
      visit(first + row * columns + column, column * stride, row * stride);
  }
}

/** For each anchor, the object that it must find, or -1. Doubtful anchors are marked in `labels`. */
type Assigner = (planes: readonly Plane[], boxes: readonly Box[], labels: Int32Array) => Int32Array;

/** An anchor takes the box that it overlaps most, if that is enough or if no anchor overlaps some box more. */
const byOverlap: Assigner = (planes, boxes, labels) => {
  const [owners, overlaps] = [new Int32Array(labels.length).fill(-1), new Float32Array(labels.length)];
  const favourites = boxes.flatMap((box, object) => {
    const [[x1, y1, x2, y2], area] = [box, areaOf(box)];
    let [best, holders]: [number, number[]] = [0, []];
    for (const plane of planes) {
      const [across, down, own] = [plane.width / 2, plane.height / 2, plane.width * plane.height];
      within(plane, [x1 - across, y1 - down, x2 + across, y2 + down], (anchor, x, y) => {
        const shared =
          (Math.min(x2, x + across) - Math.max(x1, x - across)) *
          (Math.min(y2, y + down) - Math.max(y1, y - down));
        // Rounded, so that anchors which overlap a box equally do tie.
        const overlap = Math.fround(shared / (area + own - shared));
        if (overlap > overlaps[anchor]) [overlaps[anchor], owners[anchor]] = [overlap, object];
        if (overlap > best) [best, holders] = [overlap, []];
        if (overlap === best && overlap > 0) holders.push(anchor);
      });
    }
    return holders;
  });
  for (const anchor of favourites) overlaps[anchor] = 1;
  for (let anchor = 0; anchor < labels.length; anchor++) {
    if (overlaps[anchor] >= POSITIVE_IOU) continue;
    if (overlaps[anchor] >= NEGATIVE_IOU) labels[anchor] = IGNORED;
    owners[anchor] = -1;
  }
  return owners;
};

/** An anchor takes the smallest box whose centre is near, and whose size suits its level. */
const byCentre: Assigner = (planes, boxes, labels) => {
  const owners = new Int32Array(labels.length).fill(-1);
  boxes.forEach((box, object) => {
    const [x1, y1, x2, y2] = box;
    const [centreX, centreY] = [(x1 + x2) / 2, (y1 + y2) / 2];
    for (const plane of planes) {
      const radius = CENTRE_RADIUS * plane.width;
      const least = plane.level === 0 ? 0 : LEAST_REACH * plane.width;
      const most = plane.level === planes.at(-1)!.level ? Infinity : 2 * LEAST_REACH * plane.width;
      const near: Box = [
        Math.max(x1, centreX - radius),
        Math.max(y1, centreY - radius),
        Math.min(x2, centreX + radius),
        Math.min(y2, centreY + radius),
      ];
      within(plane, near, (anchor, x, y) => {
        const reach = Math.max(x - x1, y - y1, x2 - x, y2 - y);
        if (
          reach > least &&
          reach < most &&
          (owners[anchor] < 0 || areaOf(box) < areaOf(boxes[owners[anchor]]))
        )
          owners[anchor] = object;
      });
    }
  });
  return owners;
};

function encode(
  transform: Decoder['transform'],
  [x1, y1, x2, y2]: Box,
  x: number,
  y: number,
  { width, height }: Plane,
): number[] {
  if (transform === 'linear')
    return [(x - x1) / width, (y - y1) / height, (x2 - x) / width, (y2 - y) / height];
  return [
    ((x1 + x2) / 2 - x) / width,
    ((y1 + y2) / 2 - y) / height,
    Math.log((x2 - x1) / width),
    Math.log((y2 - y1) / height),
  ];
}

/** Fills `targets`, which start as zeros. Boxes must have an area. What lies in a crowd is ignored, unless it is positive. */
export function assignTargets(
  decoder: AnchorLayout & Pick<Decoder, 'transform'>,
  size: Size,
  all: readonly Annotation[],
  { labels, deltas }: Targets,
): void {
  const planes = planesOf(decoder, size);
  const objects = all.filter(({ crowd }) => !crowd);
  for (const { box } of all.filter(({ crowd }) => crowd))
    for (const plane of planes) within(plane, box, (anchor) => (labels[anchor] = IGNORED));
  const owners = (decoder.transform === 'linear' ? byCentre : byOverlap)(
    planes,
    objects.map(({ box }) => box),
    labels,
  );
  for (const plane of planes) {
    within(plane, [-1, -1, Infinity, Infinity], (anchor, x, y) => {
      if (owners[anchor] < 0) return;
      const { label, box } = objects[owners[anchor]];
      labels[anchor] = label + 1;
      encode(decoder.transform, box, x, y, plane).forEach(
        (delta, field) => (deltas[field * labels.length + anchor] = delta),
      );
    });
  }
}
