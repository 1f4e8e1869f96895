import { END, type GraphBuilder } from '../../../graph/builder.js';
import type { TensorType, Value } from '../../../graph/model.js';
import { typeOf } from '../../../graph/shapes/rule.js';
import { CustomOp, DOMAIN, TRAINING_DOMAIN, type Formals } from '../custom-op.js';

// Labels are spelled out as 2L + 1 states, with a blank before, between and after them. All scores are logarithms.

const inputs = {
  x: { type: 'float32', dims: [null, null, null] },
  labels: { type: 'int32', dims: [null, null] },
} as const;
const attributes = { blank_first: 'int', padding_mask: 'int', from_logits: 'int' } as const;

type CtcFormals = Formals<keyof typeof inputs, typeof attributes>;

const IMPOSSIBLE = -Infinity;
/** Subtracted in place of an impossible maximum, which would give NaN. */
const LOWEST = -1e30;

/** The alignments of a batch, over T frames, N sequences and S states. */
interface Lattice {
  /** `[T, N, C]`. */
  logProbabilities: Value;
  /** `[T, N, S]`: the class of each state. */
  classes: Value;
  /** `[T + 1, N, S]`. A last, made-up frame admits only the closing blank, so every whole path ends in one state. */
  emissions: Value;
  /** `[N, S]`: the score of entering a state from two before it, which only a change of label may do. */
  skips: Value;
  /** `[N, S]`: the score of starting in a state. */
  starts: Value;
  /** `[N, 1]`: NaN for a sequence with a bad label, else 0. */
  poison: Value;
}

function score(g: GraphBuilder, possible: Value): Value {
  return g.where(possible, 0, IMPOSSIBLE);
}

/** Moves each row of `[N, S]` to the right, or to the left when `by` is negative. */
function shifted(g: GraphBuilder, rows: Value, by: number): Value {
  const pads = g.ints([0, Math.max(by, 0), 0, Math.max(-by, 0)]);
  const longer = g.op('Pad', [rows, pads, g.scalar(IMPOSSIBLE, rows.type)]);
  return g.slice(longer, [Math.max(-by, 0)], [by > 0 ? -by : END], [1]);
}

function logSumExp(g: GraphBuilder, terms: readonly Value[]): Value {
  const top = g.max(...terms, LOWEST);
  return g.add(top, g.log(terms.map((term) => g.exp(g.sub(term, top))).reduce((a, b) => g.add(a, b))));
}

/** Over the states. Their axis is counted from the front: onnxruntime ignores a negative one on an empty tensor. */
function bestOf(g: GraphBuilder, scores: Value, axis: number = 2): Value {
  return g.reduce('ReduceMax', scores, [axis], true);
}

function relativeToBest(g: GraphBuilder, scores: Value, axis?: number): Value {
  return g.sub(scores, g.max(bestOf(g, scores, axis), LOWEST));
}

function latticeOf(g: GraphBuilder, formals: CtcFormals): Lattice {
  const isSet = (flag: Value): Value => g.cast(flag, 'bool');
  const { x } = formals;
  const labels = g.cast(formals.labels, 'int64');
  const [frames, batch, classCount] = [0, 1, 2].map((axis) => g.dim(x, axis));
  const blank = g.where(isSet(formals.blank_first), 0, g.sub(classCount, 1));

  const count = (marks: Value): Value => g.sum(g.cast(marks, 'int64'), [1], true);
  const padsSoFar = g.op('CumSum', [
    g.cast(g.equal(labels, formals.padding_mask), 'int64'),
    g.scalar(1, 'int64'),
  ]);
  const present = g.equal(padsSoFar, 0);
  const valid = g.and(
    g.and(g.greaterOrEqual(labels, 0), g.less(labels, classCount)),
    g.not(g.equal(labels, blank)),
  );
  const safe = g.where(valid, labels, blank);
  const blanks = (shape: readonly (Value | number)[]): Value => g.expand(blank, shape);
  const pairs = g.concat([blanks([g.shape(labels), 1]), g.unsqueeze(safe, [2])], 2);
  const spelled = g.concat([g.reshape(pairs, [batch, g.mul(g.dim(labels, 1), 2)]), blanks([batch, 1])], 1);

  const state = g.expand(g.iota(g.dim(spelled, 1)), g.shape(spelled));
  const last = g.mul(count(present), 2);
  const logProbabilities = g.where(
    isSet(formals.from_logits),
    g.op('LogSoftmax', [x], { axis: 2 }),
    g.log(x),
  );
  const classes = g.expand(spelled, [frames, g.shape(spelled)]);
  const real = g.add(
    g.op('GatherElements', [logProbabilities, classes], { axis: 2 }),
    score(g, g.lessOrEqual(state, last)),
  );
  const asScores = g.cast(spelled, 'float32');
  return {
    logProbabilities,
    classes,
    emissions: g.concat([real, g.unsqueeze(score(g, g.equal(state, last)), [0])], 0),
    skips: score(g, g.not(g.equal(asScores, shifted(g, asScores, 2)))),
    starts: score(g, g.less(state, 2)),
    poison: g.where(g.greater(count(g.and(present, g.not(valid))), 0), NaN, 0),
  };
}

/**
 * `[T + 1, N, S]`: the score of all paths from one end of time up to each state, without its own emission.
 * Each frame is measured from the best state of the one before, which keeps float32 accurate on long sequences.
 */
function paths(g: GraphBuilder, { emissions, skips, starts }: Lattice, direction: 1 | -1): Value {
  const rows: TensorType = { type: 'float32', dims: [null, null] };
  const body = g.subgraph([rows, rows], (step, [arriving, emission]) => {
    const here = relativeToBest(step, step.add(arriving, emission), 1);
    const skipping =
      direction > 0 ? step.add(shifted(step, here, 2), skips) : shifted(step, step.add(here, skips), -2);
    return [logSumExp(step, [here, shifted(step, here, direction), skipping]), arriving];
  });
  const directions = [direction > 0 ? 0 : 1];
  const scan = {
    body,
    num_scan_inputs: 1,
    scan_input_directions: directions,
    scan_output_directions: directions,
  };
  const initial = direction > 0 ? starts : g.filled(g.shape(starts), 0);
  return g.ops('Scan', [initial, emissions], scan, { outputs: 2 })[1];
}

/** `[N, 1]`. */
function logLikelihoods(g: GraphBuilder, { emissions, poison }: Lattice, forward: Value): Value {
  return g.add(g.sum(bestOf(g, g.add(forward, emissions)), [0]), poison);
}

function lossOf(g: GraphBuilder, likelihoods: Value): Value {
  return g.neg(g.sum(likelihoods));
}

export const ctcLoss = new CustomOp({
  domain: DOMAIN,
  name: 'CTCLoss',
  doc: 'Connectionist temporal classification: -log of the probability of all alignments, summed over the batch.',
  inputs,
  outputs: ['loss'],
  attributes,
  shapes: () => ({ type: 'float32', dims: [] }),
  body(g, formals) {
    const lattice = latticeOf(g, formals);
    return [lossOf(g, logLikelihoods(g, lattice, paths(g, lattice, 1)))];
  },
});

export const ctcLossGrad = new CustomOp({
  domain: TRAINING_DOMAIN,
  name: 'CTCLossGrad',
  doc: 'The gradient of CTCLoss with respect to x, and the loss itself.',
  inputs: { dy: { type: 'float32' }, ...inputs },
  outputs: ['dx', 'loss'],
  attributes,
  shapes: ({ inputs: [, x] }) => [typeOf(x), { type: 'float32', dims: [] }],
  body(g, formals) {
    const lattice = latticeOf(g, formals);
    const forward = paths(g, lattice, 1);
    const likelihoods = logLikelihoods(g, lattice, forward);
    const fromLogits = g.cast(formals.from_logits, 'bool');
    const around = g.add(forward, paths(g, lattice, -1));
    const through = g.add(around, lattice.emissions);
    // The derivative by a probability leaves that probability out, and so holds where it is 0.
    const counted = g.sub(g.where(fromLogits, through, around), bestOf(g, through));
    const total = g.sum(g.exp(relativeToBest(g, through)), [2], true);
    const shares = g.slice(g.div(g.exp(counted), total), [0], [-1]);
    const none = g.filled(g.shape(formals.x), 0);
    const byClass = g.op('ScatterElements', [none, lattice.classes, shares], { axis: 2, reduction: 'add' });
    const slope = g.add(
      g.sub(g.where(fromLogits, g.exp(lattice.logProbabilities), 0), byClass),
      lattice.poison,
    );
    const dx = g.where(g.less(likelihoods, LOWEST), 0, slope);
    return [g.mul(dx, g.reshape(formals.dy, [])), lossOf(g, likelihoods)];
  },
});
