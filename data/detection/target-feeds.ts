// The feeds that tell a detector's losses of the objects in a batch.
import type { Sampling } from '../../graph/metadata/detector-training.js';
import type { TensorData } from '../../graph/tensor/tensor.js';
import { withinBox } from '../masks/within-box.js';
import type { Size } from '../pictures/picture.js';
import type { Random } from '../random.js';
import type { Scene } from './scenes.js';
import { assignTargets, BACKGROUND, countAnchors, IGNORED, type Assignment } from './targets.js';

export const ANCHOR_INPUTS = { labels: 'anchor_labels', deltas: 'anchor_deltas' } as const;

export const OBJECT_INPUTS = {
  boxes: 'object_boxes',
  labels: 'object_labels',
  masks: 'object_masks',
  keys: 'sampling_keys',
} as const;

/** Four times as fine as the usual mask head's result. */
export const MASK_SIDE = 112;

const FEWEST_PLACES = 8;

type Feeds = Record<string, TensorData>;

/** Ignores all but `most` of the anchors that have `label`, and gives how many stay. */
function thinOut(labels: Int32Array, label: number, most: number, random: Random): number {
  let left = labels.reduce((count, own) => count + Number(own === label), 0);
  const staying = Math.min(most, left);
  for (let anchor = 0, wanted = staying; left > wanted; anchor++) {
    if (labels[anchor] !== label) continue;
    if (random() * left-- < wanted) wanted--;
    else labels[anchor] = IGNORED;
  }
  return staying;
}

/** With `sampling` they are an RPN's: all objects are of one class, and only some anchors count. */
export function anchorFeeds(
  assignment: Assignment,
  scenes: readonly Scene[],
  size: Size,
  sampling?: Sampling,
): Feeds {
  const anchors = countAnchors(assignment, size);
  const labels = new Int32Array(scenes.length * anchors);
  const deltas = new Float32Array(scenes.length * 4 * anchors);
  scenes.forEach((scene, i) => {
    const own = labels.subarray(i * anchors, (i + 1) * anchors);
    const objects = sampling ? scene.objects.map((object) => ({ ...object, label: 0 })) : scene.objects;
    const targets = { labels: own, deltas: deltas.subarray(i * 4 * anchors, (i + 1) * 4 * anchors) };
    assignTargets(assignment, size, objects, targets, scene.pixels);
    if (!sampling) return;
    const { random } = scene;
    thinOut(own, BACKGROUND, sampling.count - thinOut(own, 1, sampling.positives, random), random);
  });
  return {
    [ANCHOR_INPUTS.labels]: { type: 'int32', dims: [scenes.length, anchors], data: labels },
    [ANCHOR_INPUTS.deltas]: { type: 'float32', dims: [scenes.length, 4, anchors], data: deltas },
  };
}

/** A power of two, so that batches have few different shapes. */
function placesFor(scenes: readonly Scene[]): number {
  return 2 ** Math.ceil(Math.log2(Math.max(FEWEST_PLACES, ...scenes.map(({ objects }) => objects.length))));
}

/** For sampling among at most `candidates` regions. The graph draws no numbers, so any device or rank chooses alike. */
export function objectFeeds(scenes: readonly Scene[], candidates: number): Feeds {
  const [count, places] = [scenes.length, placesFor(scenes)];
  const draws = candidates + places;
  const [boxes, labels, keys] = [4 * places, places, draws].map((each) => new Float32Array(count * each));
  scenes.forEach((scene, i) => {
    scene.objects.forEach(({ box, label, crowd }, place) => {
      boxes.set(box, 4 * (i * places + place));
      labels[i * places + place] = crowd ? IGNORED : label + 1;
    });
    keys.set(Float32Array.from({ length: draws }, scene.random), i * draws);
  });
  return {
    [OBJECT_INPUTS.boxes]: { type: 'float32', dims: [count, places, 4], data: boxes },
    [OBJECT_INPUTS.labels]: { type: 'float32', dims: [count, places], data: labels },
    [OBJECT_INPUTS.keys]: { type: 'float32', dims: [count, draws], data: keys },
  };
}

/** Each object's outline within its own box. */
export function maskFeeds(scenes: readonly Scene[]): Feeds {
  const places = placesFor(scenes);
  const data = new Uint8Array(scenes.length * places * MASK_SIDE ** 2);
  scenes.forEach(({ objects }, i) =>
    objects.forEach(({ segmentation, box, crowd }, place) => {
      if (segmentation && !crowd)
        data.set(withinBox(segmentation, box, MASK_SIDE), (i * places + place) * MASK_SIDE ** 2);
    }),
  );
  return {
    [OBJECT_INPUTS.masks]: { type: 'uint8', dims: [scenes.length, places, MASK_SIDE, MASK_SIDE], data },
  };
}
