// Tells each anchor of a detector what to predict, by SeetaDet's rules.
import {
  levelsOf,
  type AnchorLayout,
  type AnchorLevel,
  type Decoder,
} from '../../graph/metadata/decoders.js';
import type { Centres, Overlaps } from '../../graph/metadata/detector-training.js';
import type { Annotation, Box } from '../dataset.js';
import type { Size } from '../pictures/picture.js';
import { areaOf } from './boxes.js';

export const BACKGROUND = 0;
export const IGNORED = -1;

/** Anchors go by level, shape, row and column. */
export interface Assignment {
  levels: readonly AnchorLevel[];
  /** They go by level, row, column and shape, as in an SSD. */
  shapesLast?: boolean;
  matching: Overlaps | Centres;
  /** Of the anchors that tie as a box's best, only the first is positive for that. */
  oneFavourite?: boolean;
  /** Anchors that reach beyond the picture are ignored. */
  onlyInside?: boolean;
  transform?: Decoder['transform'];
}

/** A RetinaNet's or an FCOS's, with SeetaDet's default matching unless another is given. */
export function denseAssignment(
  decoder: AnchorLayout & Pick<Decoder, 'transform'>,
  matching?: Assignment['matching'],
): Assignment {
  const { transform } = decoder;
  const usual = transform === 'linear' ? { radius: 1.5, reach: 4 } : { positive: 0.5, negative: 0.4 };
  return { levels: levelsOf(decoder), transform, matching: matching ?? usual };
}

/** The anchors of one shape on one level. Their indices go from `first` by `step`. */
interface Plane {
  level: number;
  stride: number;
  origin: number;
  rows: number;
  columns: number;
  first: number;
  step: number;
  width: number;
  height: number;
  /** The centres of those that count lie strictly inside it. */
  allowed: Box;
}

const EVERYWHERE: Box = [-Infinity, -Infinity, Infinity, Infinity];

/** For one picture. */
export interface Targets {
  /** For each anchor: its class from 1, `BACKGROUND` or `IGNORED`. */
  labels: Int32Array;
  /** `[4, anchors]`: the deltas that would decode to each positive's box. */
  deltas: Float32Array;
}

/** The rows and columns of each level. */
export function gridOf({ levels }: Pick<Assignment, 'levels'>, { width, height }: Size): [number, number][] {
  return levels.map(({ stride }) => [Math.ceil(height / stride), Math.ceil(width / stride)]);
}

function planesOf(assignment: Assignment, size: Size, picture: Size = size): Plane[] {
  const { levels, shapesLast, onlyInside } = assignment;
  let next = 0;
  return gridOf(assignment, size).flatMap(([rows, columns], level) => {
    const [{ stride, origin, shapes }, start] = [levels[level], next];
    next += rows * columns * shapes.length;
    return shapes.map(([width, height], shape): Plane => {
      // Such anchors have whole sizes and centres, so their edges are at least half a pixel apart.
      const [across, down] = [width / 2 - 0.25, height / 2 - 0.25];
      return {
        ...{ level, stride, origin, rows, columns, width, height },
        first: start + (shapesLast ? shape : shape * rows * columns),
        step: shapesLast ? shapes.length : 1,
        allowed: onlyInside ? [across, down, picture.width - across, picture.height - down] : EVERYWHERE,
      };
    });
  });
}

export function countAnchors(assignment: Assignment, size: Size): number {
  return planesOf(assignment, size).reduce((sum, { rows, columns }) => sum + rows * columns, 0);
}

/** Visits the anchors whose centres lie strictly inside `region`. The others, which are most, cost nothing. */
function within(
  { stride, origin, rows, columns, first, step, allowed }: Plane,
  region: Box,
  visit: (anchor: number, x: number, y: number) => void,
): void {
  const [left, top] = [0, 1].map((side) =>
    Math.max(Math.floor((Math.max(region[side], allowed[side]) - origin) / stride) + 1, 0),
  );
  const [right, bottom] = [2, 3].map((side) => Math.min(region[side], allowed[side]) - origin);
  for (let row = top; row < rows && row * stride < bottom; row++) {
    for (let column = left; column < columns && column * stride < right; column++)
      visit(first + (row * columns + column) * step, origin + column * stride, origin + row * stride);
  }
}

/**
 * For each anchor, the object that it must find, or -1. It takes the box that it overlaps most, if that is enough
 * or if no anchor overlaps some box more. Doubtful anchors are marked in `labels`.
 */
function byOverlap(
  planes: readonly Plane[],
  boxes: readonly Box[],
  labels: Int32Array,
  { positive, negative, oneFavourite }: Overlaps & Pick<Assignment, 'oneFavourite'>,
): Int32Array {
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
    return oneFavourite ? holders.sort((a, b) => a - b).slice(0, 1) : holders;
  });
  for (const anchor of favourites) overlaps[anchor] = Infinity;
  for (let anchor = 0; anchor < labels.length; anchor++) {
    if (overlaps[anchor] >= positive) continue;
    if (overlaps[anchor] >= negative) labels[anchor] = IGNORED;
    owners[anchor] = -1;
  }
  return owners;
}

/** Likewise. An anchor takes the smallest box whose centre is near, and whose size suits its level. */
function byCentre(planes: readonly Plane[], boxes: readonly Box[], count: number, rule: Centres): Int32Array {
  const owners = new Int32Array(count).fill(-1);
  boxes.forEach((box, object) => {
    const [x1, y1, x2, y2] = box;
    const [centreX, centreY] = [(x1 + x2) / 2, (y1 + y2) / 2];
    for (const plane of planes) {
      const radius = rule.radius * plane.width || Infinity;
      const least = plane.level === 0 ? 0 : rule.reach * plane.width;
      const most = (plane.level < planes.at(-1)!.level && 2 * rule.reach * plane.width) || Infinity;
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
}

function encode(
  transform: Assignment['transform'],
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

/**
 * Fills `targets`, which start as zeros, for a `picture` that was padded to `size`. Boxes must have an area.
 * What lies in a crowd is ignored, unless it is positive.
 */
export function assignTargets(
  assignment: Assignment,
  size: Size,
  all: readonly Annotation[],
  { labels, deltas }: Targets,
  picture?: Size,
): void {
  const { matching, oneFavourite, onlyInside, transform } = assignment;
  const planes = planesOf(assignment, size, picture);
  const objects = all.filter(({ crowd }) => !crowd);
  if (onlyInside) {
    labels.fill(IGNORED);
    for (const plane of planes) within(plane, EVERYWHERE, (anchor) => (labels[anchor] = BACKGROUND));
  }
  for (const { box } of all.filter(({ crowd }) => crowd))
    for (const plane of planes) within(plane, box, (anchor) => (labels[anchor] = IGNORED));
  const boxes = objects.map(({ box }) => box);
  const owners =
    'radius' in matching
      ? byCentre(planes, boxes, labels.length, matching)
      : byOverlap(planes, boxes, labels, { ...matching, oneFavourite });
  for (const plane of planes) {
    within(plane, EVERYWHERE, (anchor, x, y) => {
      if (owners[anchor] < 0) return;
      const { label, box } = objects[owners[anchor]];
      labels[anchor] = label + 1;
      encode(transform, box, x, y, plane).forEach(
        (delta, field) => (deltas[field * labels.length + anchor] = delta),
      );
    });
  }
}
