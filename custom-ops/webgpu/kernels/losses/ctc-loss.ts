/**
 * Labels are spelled out as states, with a blank before, between and after them. A workgroup walks one sequence
 * through time, with a thread for each state. The gradient needs a second walk, backwards.
 */
import { elementCount } from '../../../../graph/tensor/tensor.js';
import { attribute, check, checkCounts, checkTypes, type KernelContext } from '../../kernel.js';
import {
  clampWorkgroups,
  threadForEach,
  WORKGROUP_SIZE,
  type Binding,
  type GpuTensor,
  type Launch,
} from '../../launch.js';
import { teamOf } from '../../shaders/team.js';
import { FLOATS, WORKGROUP_SUM, workgroupReduction } from '../../shaders/wgsl.js';
import { bindLabels, labelLiteral } from './labels.js';

/** The fields of `p` that all passes share. `width` is the room for one sequence's states. */
type Geometry = Record<'steps' | 'batch' | 'classes' | 'width' | 'from_logits', number>;

/** What every pass after the first two reads. */
interface Lattice {
  geometry: Geometry;
  reads: Record<'x' | 'counts' | 'states' | 'norms', Binding>;
}

/** The states of one symbol form a list, which one thread adds up in order. The last has a `next` of 0. */
const STATE = 'struct State { symbol: u32, next: u32, is_first: u32 }';

/**
 * A score is a log-probability as a whole number and a remainder. Scores grow with the length, and one float32
 * would lose the small differences that the gradient is made of.
 */
const SCORES = /* wgsl */ `
  // Stands for log 0. It is finite, so that a difference of two is never NaN.
  const IMPOSSIBLE = vec2(-1e25f, 0);

  fn is_impossible(score: vec2f) -> bool { return !is_nan(score.yyyy).x && score.x < IMPOSSIBLE.x / 2; }

  fn plus(score: vec2f, term: f32) -> vec2f {
    let rest = score.y + rounded(term - round(term));
    return vec2(score.x + (round(term) + round(rest)), rest - round(rest));
  }

  fn gap(a: vec2f, b: vec2f) -> f32 { return rounded(a.x - b.x) + rounded(a.y - b.y); }

  fn log_sum_exp(a: vec2f, b: vec2f, c: vec2f) -> vec2f {
    var top = select(a, b, gap(b, a) > 0);
    top = select(top, c, gap(c, top) > 0);
    let gaps = vec4(gap(a, top), gap(b, top), gap(c, top), 0);
    let sum = sum_of(vec4(exp(max(gaps.xyz, vec3(-80f))), 0));
    // Near 1, WGSL's log has only an absolute bound, and its error would add up over the steps.
    let logarithm = select(log(sum), log1p(vec4(sum - 1)).x, sum < 2);
    return select(plus(top, logarithm), vec2(nan()), any(is_nan(gaps)));
  }`;

/** It needs the bindings of a `Lattice`. A row is one step of one sequence. */
const EMISSIONS = /* wgsl */ `
  fn emission(row: u32, symbol: u32) -> f32 {
    let value = x[row * p.classes + symbol];
    var log_p = select(log(value), IMPOSSIBLE.x, value == 0);
    if (p.from_logits != 0) { log_p = rounded(value - norms[row].x) - norms[row].y; }
    let spoiled = any(is_nan(vec4(value, norms[row], 0))) || (p.from_logits == 0 && value < 0);
    return select(max(log_p, IMPOSSIBLE.x), nan(), spoiled);
  }`;

/** Where the arrivals of a walk hold the score of reaching each state after `step` steps, before it emits. */
const PLACES = /* wgsl */ `
  fn place_of(sequence: u32, step: u32) -> u32 { return (sequence * p.depth + step % p.depth) * p.width; }`;

/** A path ends in the last label or the last blank: the two ways into that blank. */
const LIKELIHOOD = /* wgsl */ `
  fn log_likelihood(sequence: u32) -> vec2f {
    if (counts[sequence] == 0) { return vec2(nan()); }
    return forward[place_of(sequence, p.steps) + counts[sequence] - 1];
  }`;

/** `counts` holds the number of states of each sequence, or 0 if it has a bad label. */
function spell(
  context: KernelContext,
  geometry: Geometry,
  labels: GpuTensor,
): Pick<Lattice['reads'], 'counts' | 'states'> {
  const { batch, classes, width } = geometry;
  const { binding, helpers } = bindLabels(labels, elementCount(labels.dims));
  const counts: Binding = [context.allocate('uint32', [batch]), 'u32'];
  const states: Binding = [context.allocate('uint32', [batch, width, 3]), 'State'];
  const blank = attribute(context, 'blank_first', 'int') ? 0 : classes - 1;
  const body = /* wgsl */ `
    let s = i % p.width;
    let first = i / p.width * (p.width / 2);
    var symbol = i32(p.blank);
    if (s % 2 == 1) { symbol = label_at(first + s / 2); }
    var state = State(u32(symbol), 0, u32(s % 2 == 1 || s == 0));
    var count = 1u;
    var sound = true;
    for (; count < p.width; count += 2) {
      let label = label_at(first + count / 2);
      if (label == ${labelLiteral(attribute(context, 'padding_mask', 'int'))}) { break; }
      sound = sound && u32(label) < p.classes && u32(label) != p.blank;
      if (label == symbol && count < s) { state.is_first = 0; }
      if (label == symbol && count > s && state.next == 0) { state.next = count; }
    }
    if (s % 2 == 0 && s + 2 < count) { state.next = s + 2; }
    states[i] = state;
    if (s == 0) { counts[i / p.width] = select(0, count, sound); }`;
  context.dispatch({
    name: `${context.node.opType}/spell`,
    reads: { labels: binding },
    writes: { counts, states },
    helpers: [STATE, ...helpers],
    ...threadForEach(batch * width, { ...geometry, blank }, body),
  });
  return { counts, states };
}

/** For each row of logits, the largest, and the log of the softmax's denominator beside it. Zeros for probabilities. */
function normalize(context: KernelContext, geometry: Geometry, x: GpuTensor): Binding {
  const rows = geometry.steps * geometry.batch;
  const norms: Binding = [context.allocate('float32', [rows, 2]), 'vec2f'];
  const team = teamOf(geometry.classes >= WORKGROUP_SIZE);
  const classes = `var c = ${team.member}; c < p.classes * p.from_logits; c += ${team.size}`;
  context.dispatch({
    name: `${context.node.opType}/normalize`,
    reads: { x: [x, 'f32'] },
    writes: { norms },
    sizes: { ...geometry, rows },
    helpers: [FLOATS, WORKGROUP_SUM, workgroupReduction('workgroup_max', 'f32', 'max(a, b)')],
    main: /* wgsl */ `
      for (var row = ${team.index}; row < p.rows; row += ${team.count}) {
        var top = x[row * p.classes];
        for (${classes}) { top = max(top, x[row * p.classes + c]); }
        top = ${team.join('workgroup_max', 'top')};
        var sum = 0f;
        for (${classes}) {
          let value = x[row * p.classes + c];
          sum += select(exp(value - top), value, is_nan(vec4(value)).x);
        }
        sum = ${team.join('workgroup_sum', 'sum')};
        let logarithm = select(select(log(sum), log1p(vec4(sum - 1)).x, sum < 2), sum, is_nan(vec4(sum)).x);
        if (${team.member} == 0) { norms[row] = select(vec2f(), vec2(top, logarithm), p.from_logits != 0); }
      }`,
    workgroups: team.workgroupsFor(rows),
  });
  return norms;
}

function latticeOf(context: KernelContext, x: GpuTensor, labels: GpuTensor): Lattice {
  checkTypes({ x }, 'float32');
  check(
    x.dims.length === 3 && x.dims[2] > 0,
    `x must be [steps, batch, classes], with a class for the blank, not [${x.dims}].`,
  );
  const [steps, batch, classes] = x.dims;
  check(
    labels.dims.length === 2 && labels.dims[0] === batch,
    `labels must have a row for each of the ${batch} sequences, not shape [${labels.dims}].`,
  );
  const from_logits = Number(attribute(context, 'from_logits', 'int') !== 0);
  const geometry = { steps, batch, classes, width: 2 * labels.dims[1] + 1, from_logits };
  return {
    geometry,
    reads: { x: [x, 'f32'], ...spell(context, geometry, labels), norms: normalize(context, geometry, x) },
  };
}

/** The arrivals of the last `depth` steps. The walk backwards counts steps and states from their ends. */
function walk(
  context: KernelContext,
  { geometry, reads }: Lattice,
  depth: number,
  backward: boolean,
): Binding {
  const arrivals: Binding = [
    context.allocate('float32', [geometry.batch, depth, geometry.width, 2]),
    'vec2f',
  ];
  const symbols = /* wgsl */ `
    fn symbol_of(sequence: u32, s: u32) -> u32 {
      return states[sequence * p.width + select(s, counts[sequence] - 1 - s, p.backward != 0)].symbol;
    }

    fn leaving(sequence: u32, step: u32, s: u32) -> vec2f {
      let row = select(step, p.steps - 1 - step, p.backward != 0) * p.batch + sequence;
      return plus(arrivals[place_of(sequence, step) + s], emission(row, symbol_of(sequence, s)));
    }`;
  context.dispatch({
    name: `${context.node.opType}/walk`,
    reads,
    writes: { arrivals },
    sizes: { ...geometry, depth, backward: Number(backward) },
    helpers: [FLOATS, STATE, SCORES, EMISSIONS, PLACES, symbols],
    main: /* wgsl */ `
      for (var sequence = workgroup; sequence < p.batch; sequence += workgroups) {
        for (var s = lane; s < counts[sequence]; s += WORKGROUP_SIZE) {
          arrivals[place_of(sequence, 0) + s] = select(IMPOSSIBLE, vec2f(), s < 2);
        }
        for (var step = 0u; step < p.steps; step++) {
          storageBarrier();
          for (var s = lane; s < counts[sequence]; s += WORKGROUP_SIZE) {
            var moving = IMPOSSIBLE;
            var skipping = IMPOSSIBLE;
            if (s >= 1) { moving = leaving(sequence, step, s - 1); }
            // Only a change of label may skip the blank.
            if (s >= 2 && symbol_of(sequence, s) != symbol_of(sequence, s - 2)) { skipping = leaving(sequence, step, s - 2); }
            arrivals[place_of(sequence, step + 1) + s] = log_sum_exp(leaving(sequence, step, s), moving, skipping);
          }
        }
      }`,
    workgroups: clampWorkgroups(geometry.batch),
  });
  return arrivals;
}

function addLosses(
  context: KernelContext,
  { geometry, reads }: Lattice,
  depth: number,
  forward: Binding,
): GpuTensor {
  const loss = context.allocate('float32', []);
  context.dispatch({
    name: `${context.node.opType}/sum`,
    reads: { counts: reads.counts, forward },
    writes: { loss: [loss, 'f32'] },
    sizes: { ...geometry, depth },
    helpers: [FLOATS, WORKGROUP_SUM, SCORES, PLACES, LIKELIHOOD],
    main: /* wgsl */ `
      let infinity = bitcast<f32>(0x7f800000u | p.zero);
      var sum = 0f;
      for (var sequence = lane; sequence < p.batch; sequence += WORKGROUP_SIZE) {
        let score = log_likelihood(sequence);
        sum += select(-score.x - score.y, infinity, is_impossible(score));
      }
      sum = workgroup_sum(lane, sum);
      if (lane == 0) { loss[0] = sum; }`,
    workgroups: 1,
  });
  return loss;
}

/** The part of the gradient that every class has: the softmax, or 0 when x holds probabilities. */
const START_GRADIENT = /* wgsl */ `
  let row = i / p.classes;
  let score = log_likelihood(row % p.batch);
  let softmax = select(0, exp(emission(row, i % p.classes)), p.from_logits != 0 && !is_impossible(score));
  dx[i] = select(dy[0] * softmax, nan(), is_nan(score.yyyy).x);`;

/**
 * By a logit, the share of all paths that pass through its states. By a probability, that share without the
 * probability itself, which holds where it is 0.
 */
const SUBTRACT_SHARES = /* wgsl */ `
  let row = i / p.width;
  let sequence = row % p.batch;
  let count = counts[sequence];
  var s = i % p.width;
  let state = states[sequence * p.width + s];
  if (s >= count || state.is_first == 0 || is_impossible(log_likelihood(sequence))) { continue; }
  let before = place_of(sequence, row / p.batch);
  let after = place_of(sequence, p.steps - 1 - row / p.batch) + count - 1;
  let own = select(0, emission(row, state.symbol), p.from_logits != 0);
  var share = 0f;
  loop {
    share += exp(gap(plus(forward[before + s] + backward[after - s], own), log_likelihood(sequence)));
    s = states[sequence * p.width + s].next;
    if (s == 0) { break; }
  }
  dx[row * p.classes + state.symbol] -= dy[0] * share;`;

export function ctcLoss(context: KernelContext, [x, labels]: GpuTensor[]): GpuTensor[] {
  const lattice = latticeOf(context, x, labels);
  // Only the gradient needs past steps.
  const depth = 2;
  return [addLosses(context, lattice, depth, walk(context, lattice, depth, false))];
}

export function ctcLossGrad(context: KernelContext, [dy, x, labels]: GpuTensor[]): GpuTensor[] {
  checkTypes({ dy }, 'float32');
  checkCounts({ dy }, 1);
  const lattice = latticeOf(context, x, labels);
  const { steps, batch, classes, width } = lattice.geometry;
  const sizes = { ...lattice.geometry, depth: steps + 1 };
  const [forward, backward] = [false, true].map((isBackward) =>
    walk(context, lattice, sizes.depth, isBackward),
  );
  const dx = context.allocate('float32', x.dims);
  const shared: Pick<Launch, 'reads' | 'writes' | 'helpers'> = {
    reads: { ...lattice.reads, forward, backward, dy: [dy, 'f32'] },
    writes: { dx: [dx, 'f32'] },
    helpers: [FLOATS, STATE, SCORES, EMISSIONS, PLACES, LIKELIHOOD],
  };
  context.dispatch({
    name: 'CTCLossGrad/softmax',
    ...shared,
    ...threadForEach(steps * batch * classes, sizes, START_GRADIENT),
  });
  context.dispatch({
    name: 'CTCLossGrad/shares',
    ...shared,
    ...threadForEach(steps * batch * width, sizes, SUBTRACT_SHARES),
  });
  return [dx, addLosses(context, lattice, sizes.depth, forward)];
}
