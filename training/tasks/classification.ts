// One class for each sample, by a softmax.
import type { Dataset } from '../../data/dataset.js';
import { classFigures, countScores, emptyCounts, logSoftmax, rowsOf } from '../../data/metrics/classes.js';
import type { Model } from '../../graph/model.js';
import { toNumbers, type TensorData } from '../../graph/tensor/tensor.js';
import { mainHeadOf, type Head } from './heads/find.js';
import { labelsNameFor, targetInputs } from './heads/outputs.js';
import { adaptRows, denseInputOf, rowLoader, rowReader } from './heads/rows.js';
import { spareArrays, USUAL_AUGMENTATION, USUAL_RUN, USUAL_TUNING } from './parts/loaders.js';
import { classNames, inputsToScore, tallying } from './parts/scoring.js';
import type { Task } from './task.js';
import { tensors } from './tensors.js';

function hasLabels(model: Model, head: Head, data: Dataset): boolean {
  return data.kind !== 'arrays' || spareArrays(model, head, data).length > 0;
}

function likeliestClasses(targets: TensorData, classes: number): number[] {
  return rowsOf({ ...targets, dims: [targets.data.length / classes, classes] }, 1).map((row) =>
    row.reduce((best, share, label) => (share > row[best] ? label : best), 0),
  );
}

export const classification: Task = {
  needs:
    'a model with one output that has a score for each class. A detector trains on pictures with boxes, and any model on an .npz file.',
  data: ['pictures', 'arrays'],
  losses: ['SparseSoftmaxCrossEntropy', 'SoftmaxCrossEntropy', 'SoftmaxFocalLoss', 'NLLLoss'],
  metrics: ['accuracy', 'loss'],
  tuning: USUAL_TUNING,
  augmentation: USUAL_AUGMENTATION,

  // With a softmax loss of its own, a model may also have a class for each step of a sequence.
  fits: ({ heads }) => heads.at(-1)?.shape === 'row' || heads.at(-1)?.input !== undefined,
  evidence({ model, heads }) {
    const head = heads.at(-1)!;
    if (head.activation) return head.activation === 'softmax' ? 'certain' : undefined;
    // Targets with no softmax are those of a regression.
    return head.classes! > 1 && targetInputs(model, head).length === 0 ? 'likely' : undefined;
  },

  adapt: (model, request) => adaptRows(model, request, 'softmax'),
  attach(model, data, given = { type: 'SparseSoftmaxCrossEntropy' }) {
    const head = mainHeadOf(model);
    if (!hasLabels(model, head, data)) return [];
    // A model that ends in a LogSoftmax gives what NLLLoss wants.
    const scores = given.type === 'NLLLoss' || given.input ? {} : { input: head.logits, axis: head.axis };
    return [{ labels: labelsNameFor(model), ...scores, ...given }];
  },

  training: async (...subject) => ({ ...USUAL_RUN, loader: await rowLoader(...subject) }),
  async scorer(scoring, data, batchSize) {
    const { model } = scoring;
    const head = mainHeadOf(model);
    const { logits, axis, classes, ignored } = head;
    const inputs = inputsToScore(scoring, data, [logits]);
    const dense = denseInputOf(model, head, inputs);
    const labels = dense ?? inputs.find(({ name }) => name === head.input);
    if (!labels || classes === undefined) return tensors.scorer(scoring, data, batchSize);
    return tallying(scoring, await rowLoader(model, inputs, data), batchSize, {
      outputs: [logits],
      start: () => emptyCounts(classes),
      add(counts, results, feeds) {
        const given = feeds[labels.name];
        countScores(
          counts,
          results[logits],
          axis,
          dense ? likeliestClasses(given, classes) : toNumbers(given),
          ignored,
        );
      },
      figures: (counts) => classFigures(counts, classNames(model, data)),
    });
  },
  reader: (model) => rowReader(model, 5, (logits) => logSoftmax(logits).map(Math.exp)),
  drawn: (found) => found.slice(0, 1),
};
