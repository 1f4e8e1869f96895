import { CLASS_COUNT, type Box } from './digits.js';
import { intersection, type Scene, type SceneObject } from './scenes.js';
import { BOX_FIELDS, CELL_COUNT, decodeBox } from './targets.js';

export interface Detection extends SceneObject {
  score: number;
}

export interface Accuracy {
  precision: number;
  recall: number;
  /** How many digits there were to find. */
  digits: number;
}

const LEAST_SCORE = 0.4;
const SUPPRESSION_IOU = 0.3;
const MATCH_IOU = 0.5;

function iou(a: Box, b: Box): number {
  const area = ({ left, top, right, bottom }: Box): number => (right - left) * (bottom - top);
  const shared = intersection(a, b);
  return shared / (area(a) + area(b) - shared);
}

function suppressOverlaps(candidates: Detection[]): Detection[] {
  const kept: Detection[] = [];
  for (const candidate of candidates.sort((a, b) => b.score - a.score)) {
    if (kept.every(({ box }) => iou(box, candidate.box) < SUPPRESSION_IOU)) kept.push(candidate);
  }
  return kept;
}

function channelsAt(maps: Float32Array, channels: number, scene: number, cell: number): number[] {
  return Array.from({ length: channels }, (_, c) => maps[(scene * channels + c) * CELL_COUNT + cell]);
}

/** The detections of each scene, best first, from the network's `scores` and `boxes`. */
export function decodeDetections(scores: Float32Array, boxes: Float32Array): Detection[][] {
  return Array.from({ length: scores.length / (CLASS_COUNT * CELL_COUNT) }, (_, scene) => {
    const candidates = Array.from({ length: CELL_COUNT }, (_, cell) => {
      const logits = channelsAt(scores, CLASS_COUNT, scene, cell);
      const best = Math.max(...logits);
      const box = decodeBox(channelsAt(boxes, BOX_FIELDS, scene, cell), cell);
      return { label: logits.indexOf(best), score: 1 / (1 + Math.exp(-best)), box };
    });
    return suppressOverlaps(candidates.filter(({ score }) => score >= LEAST_SCORE));
  });
}

/** For each detection: does it name a digit that no better one took, with an IoU of at least 0.5? */
export function judge({ objects }: Scene, detections: readonly Detection[]): boolean[] {
  const unclaimed = new Set(objects);
  return detections.map(({ label, box }) => {
    const match = [...unclaimed].find(
      (object) => object.label === label && iou(object.box, box) >= MATCH_IOU,
    );
    return match !== undefined && unclaimed.delete(match);
  });
}

export function measureAccuracy(scenes: readonly Scene[], detections: readonly Detection[][]): Accuracy {
  const verdicts = scenes.flatMap((scene, index) => judge(scene, detections[index]));
  const hits = verdicts.filter(Boolean).length;
  const digits = scenes.flatMap(({ objects }) => objects).length;
  return { precision: hits / Math.max(verdicts.length, 1), recall: hits / Math.max(digits, 1), digits };
}
