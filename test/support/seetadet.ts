// The cases that were recorded through SeetaDet's own pipeline, and their checkpoints, which are made from a recipe.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { stringify } from 'yaml';
import { convert, type ConvertOptions } from '../../convert.js';
import { builderFor } from '../../custom-ops/definitions/index.js';
import type { Box, DetectionDataset } from '../../data/dataset.js';
import { pixelCount, sharedPixels, spansOf, type Mask } from '../../data/masks/run-lengths.js';
import { openPicture } from '../../data/pictures/node-picture.js';
import type { Picture, Size } from '../../data/pictures/picture.js';
import { crc32 } from '../../graph/files/crc32.js';
import { readYaml } from '../../graph/files/yaml.js';
import { DECODERS } from '../../graph/metadata/decoders.js';
import { readModel } from '../../graph/onnx/read.js';
import { writeModel } from '../../graph/onnx/write.js';
import { toFloat16 } from '../../graph/tensor/float16.js';
import { elementCount, type TensorData } from '../../graph/tensor/tensor.js';
import { openDataset, Predictor, type PredictOptions } from '../../node.js';
import { CASES, readCaseFile, type Tensors } from './cases.js';
import type { InPage } from './web/browser.js';

export interface Found {
  label: number;
  name?: string;
  score: number;
  box?: Box;
  mask?: Mask;
}

interface RecipeEntry {
  name: string;
  dims: number[];
  type: 'float32' | 'float16';
  scale: number;
  offset: number | number[];
}

/** Noise that depends only on the seed, the name and the index. */
function tensorFor(seed: number, { name, dims, type, scale, offset }: RecipeEntry): TensorData {
  const data = new Float32Array(elementCount(dims));
  const start = crc32(new TextEncoder().encode(`${seed}:${name}`));
  for (let i = 0; i < data.length; i++) {
    let state = (Math.imul(i, 0x9e3779b1) + start) | 0;
    state = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
    state = Math.imul(state ^ (state >>> 13), 0xc2b2ae35);
    data[i] = ((state >>> 8) / 2 ** 23 - 1) * scale + (typeof offset === 'number' ? offset : offset[i]);
  }
  return type === 'float32' ? { type, dims, data } : { type, dims, data: Uint16Array.from(data, toFloat16) };
}

function checkpointOf({ seed, tensors }: { seed: number; tensors: RecipeEntry[] }): Tensors {
  return Object.fromEntries(tensors.map((entry) => [entry.name, tensorFor(seed, entry)]));
}

export function seetaDetCase(name: string) {
  const path = (file: string) => join(CASES, 'seetadet', name, file);
  const read = (file: string) => readCaseFile(path(file));
  const recorded: {
    checkpoint?: string;
    tolerance: { score: number; box: number; mask?: number; loss?: number; mask_loss?: number };
    training?: { annotations: string; losses: Record<string, number> };
    pictures: { file: string; resized?: string; detections: Found[] }[];
  } = JSON.parse(read('case.json').toString());
  const config = read('config.yml').toString();
  let made: Tensors | undefined;
  const weights = () => checkpointOf(JSON.parse(read('weights.json').toString()));
  return {
    ...recorded,
    ...{ name, path, read, config, weights },
    pictures: recorded.pictures.map((entry) => ({ ...entry, picture: openPicture(path(entry.file)) })),
    trainingData: async () => (await openDataset(path(recorded.training!.annotations))) as DetectionDataset,
    /** The config, with dotted keys set. */
    configWith(settings: Record<string, unknown>): string {
      const sections = readYaml(config) as Record<string, object>;
      for (const [path, value] of Object.entries(settings)) {
        const [section, key] = path.split('.');
        sections[section] = { ...sections[section], [key]: value };
      }
      return stringify(sections);
    },
    convert: (options: ConvertOptions = {}, text = config) =>
      convert(text, {
        weights: options.weights ?? (recorded.checkpoint ? read(recorded.checkpoint) : (made ??= weights())),
        ...options,
      }),
  };
}

export type SeetaDetCase = ReturnType<typeof seetaDetCase>;

export function seetaDetCases(): SeetaDetCase[] {
  return readdirSync(join(CASES, 'seetadet')).map(seetaDetCase);
}

/** All that the model gives. */
export async function predictOnce(model: Uint8Array, pictures: readonly Picture[], options?: PredictOptions) {
  const predictor = await Predictor.create(model, { intraOpNumThreads: 1 });
  return predictor.predict(pictures, { threshold: 0, ...options }).finally(() => predictor.release());
}

export function predictInPage(
  inPage: InPage,
  model: Uint8Array,
  file: Uint8Array,
  device: 'wasm' | 'webgpu',
) {
  return inPage(
    async ({ Predictor, openPicture }, { model, bytes, device }) => {
      const predictor = await Predictor.create(model, { device });
      const pictures = [openPicture(new Blob([bytes]))];
      return (await predictor.predict(pictures, { threshold: 0 }).finally(() => predictor.release()))[0];
    },
    { model, bytes: new Uint8Array(file), device },
  );
}

/** SeetaDet's raw results as a user gets them. */
export function clipped(detections: readonly Found[], { width, height }: Size) {
  return detections
    .map((found) => ({
      ...found,
      box: found.box!.map((value, i) =>
        Math.min(Math.max(value, 0), i % 2 ? height : width),
      ) as unknown as Box,
    }))
    .filter(({ box }) => box[2] > box[0] && box[3] > box[1]);
}

/** Close scores may swap, so each recorded detection takes the nearest box of its class. */
export async function expectRecorded(
  { pictures, tolerance }: SeetaDetCase,
  index: number,
  got: readonly Found[],
  { masks = true } = {},
) {
  const wanted = clipped(pictures[index].detections, await pictures[index].picture.size());
  expect(got.length).toBe(wanted.length);
  expect(got.map(({ score }) => score)).toEqual(got.map(({ score }) => score).sort((a, b) => b - a));
  const left = new Set(got);
  for (const { label, name, score, box, mask } of wanted) {
    const gap = (other: Found) => Math.max(...box.map((value, i) => Math.abs(value - other.box![i])));
    const distance = (other: Found) =>
      gap(other) / tolerance.box + Math.abs(other.score - score) / tolerance.score;
    const [match] = [...left]
      .filter((other) => other.label === label)
      .sort((a, b) => distance(a) - distance(b));
    left.delete(match);
    expect(gap(match)).toBeLessThanOrEqual(tolerance.box);
    expect(Math.abs(match.score - score)).toBeLessThanOrEqual(tolerance.score);
    expect([match.name, match.mask?.size]).toEqual([name, masks ? mask?.size : undefined]);
    if (!mask || !masks) continue;
    const [own, other] = [spansOf(mask), spansOf(match.mask!)];
    const differing = pixelCount(own) + pixelCount(other) - 2 * sharedPixels(own, other);
    expect(differing).toBeLessThanOrEqual(2 + tolerance.mask! * pixelCount(own));
  }
}

/**
 * When the R-CNN cases were recorded, Dragon had written the RPN's deltas over its scores before SeetaDet ranked
 * the proposals. So the losses of their heads are those of a model that ranks in that way, and this makes it.
 */
function rankedByDeltas(bytes: Uint8Array): Uint8Array {
  const model = readModel(bytes);
  const [g, [decoder]] = [builderFor(model.graph), DECODERS.read(model)!.decoders];
  const deltas = g.value(decoder.tensors.deltas);
  const memory = g.op('Flatten', [g.transpose(deltas, [0, 2, 1])]);
  const scores = g.output(g.slice(memory, [0], g.dim(deltas, 2), [1])).name;
  DECODERS.write(model, { decoders: [{ ...decoder, tensors: { ...decoder.tensors, scores } }] });
  return writeModel(model);
}

/** The losses that `firstStep` gives for a case's model are the recorded ones, within its tolerances. */
export async function expectRecordedLosses(
  { training, tolerance, convert }: SeetaDetCase,
  firstStep: (model: Uint8Array) => Promise<Record<string, number>>,
) {
  const { model } = convert();
  const own = await firstStep(model);
  const { rpn_class_loss, rpn_box_loss } = own;
  const got = rpn_box_loss
    ? { ...(await firstStep(rankedByDeltas(model))), rpn_class_loss, rpn_box_loss }
    : own;
  const wanted = Object.entries(training!.losses).map(([name, value]) => ({
    name: name.replace('cls', 'class').replace('bbox', 'box').replace('ctrness', 'centerness'),
    value,
  }));
  expect(Object.keys(got).sort()).toEqual(wanted.map(({ name }) => name).sort());
  for (const { name, value } of wanted)
    expect(Math.abs(got[name] / value - 1), name).toBeLessThanOrEqual(
      name === 'mask_loss' ? tolerance.mask_loss! : tolerance.loss!,
    );
}
