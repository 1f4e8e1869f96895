// Any number of classes for each sample, each by its own sigmoid.
import type { Dataset } from '../../data/dataset.js';
import { rowsOf } from '../../data/metrics/classes.js';
import { labelFigures } from '../../data/metrics/labels.js';
import type { Loader } from '../../data/batches.js';
import { InputError, quote } from '../../graph/errors.js';
import type { Model, Value } from '../../graph/model.js';
import { range } from '../../graph/shapes/dims.js';
import { elementCount, toNumbers } from '../../graph/tensor/tensor.js';
import { classLabelsOf } from '../prepare/losses/class-labels.js';
import { mainHeadOf } from './heads/find.js';
import { changeActivation, labelsNameFor, targetInputs } from './heads/outputs.js';
import { adaptRows, denseInputOf, rowLoader, rowReader } from './heads/rows.js';
import { firstValues, spareArrays, USUAL_AUGMENTATION, USUAL_RUN, USUAL_TUNING } from './parts/loaders.js';
import { classNames, inputsToScore, tallying } from './parts/scoring.js';
import type { Task } from './task.js';
import { tensors } from './tensors.js';

/** A sigmoid cross entropy takes any number, and has no minimum for a target above 1. */
async function checkedLoader(...subject: Parameters<typeof rowLoader>): Promise<Loader> {
  const [[model, inputs, data], loader] = [subject, await rowLoader(...subject)];
  const head = mainHeadOf(model);
  const dense = denseInputOf(model, head, inputs);
  if (!dense) return loader;
  return {
    ...loader,
    async load(request) {
      const feeds = await loader.load(request);
      const targets = toNumbers(feeds[dense.name]);
      const [width, odd] = [targets.length / request.indices.length, targets.find((value) => !(value <= 1))];
      if (width === head.classes && odd === undefined) return feeds;
      throw new InputError(
        odd === undefined
          ? `${quote(data.name)} has ${width} labels for each sample, and the model ${head.classes}. Fit it to them with --classes ${width}.`
          : `${quote(data.name)} holds the label ${odd}. Give 1 where a class is present, 0 where it is not, and -1 to ignore it.`,
      );
    },
  };
}

/** The focal loss is made for one class number at each place, and must be told of rows. */
function hasRows(model: Model, data: Dataset): boolean {
  return (
    data.kind !== 'arrays' ||
    spareArrays(model, mainHeadOf(model), data).some(({ dims }) => elementCount(dims.slice(1)) > 1)
  );
}

/** Rows of 0 and 1, from the class numbers of a focal loss. */
function rowsFromNumbers(model: Model, { name }: Value, classes: number): (labels: number[]) => number[] {
  const { firstLabel = 0 } = classLabelsOf(model).find(({ input }) => input === name) ?? {};
  return (labels) =>
    labels.flatMap((label) =>
      range(0, classes).map((own) => (label === -1 ? -1 : Number(own + firstLabel === label))),
    );
}

export const multiLabel: Task = {
  needs: 'a model with one output that has a score for each label.',
  data: ['labels', 'pictures', 'arrays'],
  losses: ['SigmoidCrossEntropy', 'SigmoidFocalLoss'],
  metrics: ['mAP', 'loss'],
  tuning: USUAL_TUNING,
  augmentation: USUAL_AUGMENTATION,

  fits: ({ heads }) => heads.at(-1)?.shape === 'row' && heads.at(-1)!.classes !== undefined,
  evidence({ model, heads }) {
    const head = heads.at(-1)!;
    if (head.activation !== 'sigmoid') return undefined;
    // An autoencoder ends in a sigmoid too, and is its own target.
    const isOwnTarget = model.graph.inputs.some(({ dims = [] }) => {
      const sizes = dims.slice(1) as number[];
      return sizes.length > 0 && elementCount(sizes) === head.classes;
    });
    if (targetInputs(model, head).length > 0) return 'certain';
    return isOwnTarget ? undefined : 'likely';
  },
  async recognisesLabels({ model, heads }, data) {
    const spare = spareArrays(model, heads.at(-1)!, data);
    if (spare.length !== 1 || spare[0].dims.length !== 2 || spare[0].dims[1] < 2) return false;
    const [values, width] = [await firstValues(spare[0]), spare[0].dims[1]];
    const isOneHot = (row: number): boolean =>
      values.slice(row * width, (row + 1) * width).filter((value) => value !== 0).length === 1;
    return (
      values.every((value) => [-1, 0, 1].includes(value)) && !range(0, values.length / width).every(isOneHot)
    );
  },

  adapt: (model, request) => adaptRows(model, request, 'sigmoid'),
  prepare: (model) => void changeActivation(model, mainHeadOf(model), 'sigmoid'),
  attach(model, data, given = { type: 'SigmoidCrossEntropy' }) {
    const head = mainHeadOf(model);
    if (data.kind === 'arrays' && spareArrays(model, head, data).length === 0) return [];
    const rows = given.type === 'SigmoidFocalLoss' && hasRows(model, data) ? { multiLabel: true } : {};
    return [{ input: head.logits, labels: labelsNameFor(model), ...rows, ...given }];
  },

  training: async (...subject) => ({ ...USUAL_RUN, loader: await checkedLoader(...subject) }),
  async scorer(scoring, data, batchSize) {
    const { model } = scoring;
    const head = mainHeadOf(model);
    const inputs = inputsToScore(scoring, data, [head.logits]);
    const [labels, ...others] = targetInputs(model, head, inputs);
    if (!labels || others.length > 0) return tensors.scorer(scoring, data, batchSize);
    const [classes, loader] = [head.classes!, await checkedLoader(model, inputs, data)];
    const asRows = denseInputOf(model, head, inputs) ? undefined : rowsFromNumbers(model, labels, classes);
    // An AP ranks all samples, so the totals are every logit and then every target.
    const half = loader.length * classes;
    return tallying(scoring, loader, batchSize, {
      outputs: [head.logits],
      start: () => new Float64Array(2 * half),
      add(totals, results, feeds, [first]) {
        const given = toNumbers(feeds[labels.name]);
        totals.set(rowsOf(results[head.logits], head.axis).flat(), first * classes);
        totals.set(asRows?.(given) ?? given, half + first * classes);
      },
      figures: (totals) =>
        labelFigures(totals.subarray(0, half), totals.subarray(half), classes, classNames(model, data)),
    });
  },
  reader: (model) =>
    rowReader(model, Infinity, (logits) => logits.map((logit) => 1 / (1 + Math.exp(-logit)))),
  drawn: (found) => found.filter(({ score }) => score >= 0.5),
};
