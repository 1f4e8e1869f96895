// Gives a model the classes of its data.
import { builderFor } from '../../../custom-ops/definitions/index.js';
import { randomStream } from '../../../data/random.js';
import { CLASSES, type Classes } from '../../../graph/metadata/pictures.js';
import { TASK } from '../../../graph/metadata/task.js';
import type { Model } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { tensorOf, toNumbers } from '../../../graph/tensor/tensor.js';
import { classLabelsOf } from '../../prepare/losses/class-labels.js';
import type { Request } from '../task.js';
import { refitHeads, type HeadChange } from './refit.js';

/** A tensor with numbers for each class. */
export interface ClassHead extends Pick<HeadChange, 'logits' | 'classesLast'> {
  classes?: number;
  /** The background comes before them, and is none of `classes`. */
  hasBackground?: boolean;
  /** How the weights of a new class start. By default as PyTorch draws them, with no bias. */
  start?: Pick<HeadChange, 'bias' | 'deviation'>;
}

/** The user's, or else the data's. */
export function wantedClasses({ data, classes }: Request): Classes | undefined {
  if (typeof classes === 'number') return { names: range(0, classes).map(String) };
  if (classes) return { names: classes };
  return data && 'classes' in data
    ? { names: data.classes, ids: 'ids' in data ? data.ids : undefined }
    : undefined;
}

/** A loss that weighs the classes must follow them. A new class weighs 1. */
function refitClassWeights(model: Model, logits: string, kept: readonly number[]): string[] {
  const follow = (weights: readonly number[]): number[] => kept.map((from) => weights[from] ?? 1);
  const g = builderFor(model.graph);
  const uses = classLabelsOf(model).flatMap((use) => (use.logits === logits && use.weights) || []);
  for (const name of new Set(uses)) {
    const old = g.constantOf(g.value(name));
    if (!old) continue;
    const value = tensorOf(old.type, [kept.length], follow(toNumbers(old)));
    const constant = g.producerOf(name);
    if (constant) constant.attributes = { value: { kind: 'tensor', value } };
    else model.graph.initializers.set(name, value);
  }
  const record = TASK.read(model);
  const isWeighted = record?.losses?.some(({ classWeights }) => classWeights);
  if (isWeighted)
    TASK.write(model, {
      ...record!,
      losses: record!.losses!.map((loss) => ({ ...loss, classWeights: undefined })),
    });
  if (isWeighted)
    return [
      'The class weights that the model was trained with do not hold for these classes, and are dropped.',
    ];
  return uses.length > 0 ? ["The model's loss weighs its classes. Each new class gets a weight of 1."] : [];
}

/** A class that the model knows by name keeps its weights. So do all of them, if it names none and has as many. */
export function fitClasses(
  model: Model,
  heads: readonly ClassHead[],
  wanted: Classes | undefined,
  seed: number = 0,
): string[] {
  if (!wanted) return [];
  const known = CLASSES.read(model)?.names.map((name) => name.normalize());
  CLASSES.write(model, wanted);
  const random = randomStream(seed, -2);
  const changes: HeadChange[] = [];
  const distinct = new Map(heads.map((head) => [head.logits, head]));
  const notes = [...distinct.values()].flatMap(({ logits, classes, classesLast, hasBackground, start }) => {
    const kept = wanted.names.map((name, label) => {
      if (!known) return classes === wanted.names.length ? label : -1;
      // Of a name that a model has twice, the first was Roboflow's group, which it never learnt.
      const isInPlace = known.length === wanted.names.length && known[label] === name.normalize();
      const from = isInPlace ? label : known.lastIndexOf(name.normalize());
      return from < classes! ? from : -1;
    });
    if (classes === undefined || (kept.length === classes && kept.every((from, label) => from === label)))
      return [];
    const weighing = refitClassWeights(model, logits, kept);
    const all = hasBackground
      ? { classes: classes + 1, kept: [0, ...kept.map((from) => (from < 0 ? from : from + 1))] }
      : { classes, kept };
    changes.push({ logits, classesLast, bias: 0, ...start, ...all, random });
    const fresh = kept.filter((from) => from < 0).length;
    return [
      `The head had ${classes} classes and now has ${kept.length}, of which ${fresh} start anew.`,
      ...weighing,
    ];
  });
  if (changes.length > 0) refitHeads(model, changes);
  return [...new Set(notes)];
}
