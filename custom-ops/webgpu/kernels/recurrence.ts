/** The steps of a recurrent layer: a dispatch for each, with a thread for each unit of each sequence and direction. */
import { range } from '../../../graph/shapes/dims.js';
import { CELLS, recurrence, recurrenceGrad } from '../../definitions/step/recurrence.js';
import { attribute, checkCounts, type Kernel, type KernelContext, type Kernels } from '../kernel.js';
import { joined, type GpuTensor, type Parts } from '../launch.js';
import { floatsOf, reading, widthFor } from '../shaders/elements.js';
import { dispatchForEach } from '../shaders/generate.js';

/** WGSL. Vectors have a lane for each gate, in ONNX's order; `old` and `next` have the hidden state, then the cell's. */
interface CellCode {
  /** From the sums `from_input` and `from_hidden`: `next`, and the `kept` values that the gradient needs. */
  forward: string;
  /** From `dnext`: `dinput`, `dhidden`, and what reaches the old state directly, `dold`. */
  backward: string;
}

function plainCell(activation: string, slope: string): CellCode {
  return {
    forward: `let z = from_input.x + from_hidden.x; let next = vec2(${activation}, 0); let kept = next.xyyy;`,
    backward: `let dinput = vec4(${slope}, 0, 0, 0); let dhidden = dinput; let dold = vec2f();`,
  };
}

const CELL_CODES: Record<(typeof CELLS)[number]['name'], CellCode> = {
  tanh: plainCell('safe_tanh(z)', 'dnext.x * (1 - kept.x * kept.x)'),
  relu: plainCell('larger(z, 0)', 'select(0, dnext.x, kept.x > 0)'),
  gru: {
    forward: /* wgsl */ `
      let update = sigmoid(from_input.x + from_hidden.x);
      let reset = sigmoid(from_input.y + from_hidden.y);
      let candidate = safe_tanh(from_input.z + reset * from_hidden.z);
      let next = vec2(candidate + update * (old.x - candidate), 0);
      let kept = vec4(update, reset, candidate, from_hidden.z);`,
    backward: /* wgsl */ `
      let dcandidate = dnext.x * (1 - kept.x) * (1 - kept.z * kept.z);
      let dgates = vec2(dnext.x * (old.x - kept.z), dcandidate * kept.w) * kept.xy * (1 - kept.xy);
      let dinput = vec4(dgates, dcandidate, 0);
      let dhidden = vec4(dgates, dcandidate * kept.y, 0);
      let dold = vec2(dnext.x * kept.x, 0);`,
  },
  lstm: {
    forward: /* wgsl */ `
      let z = from_input + from_hidden;
      let kept = vec4(sigmoid(z.x), sigmoid(z.y), sigmoid(z.z), safe_tanh(z.w));
      let cell = kept.z * old.y + kept.x * kept.w;
      let next = vec2(kept.y * safe_tanh(cell), cell);`,
    backward: /* wgsl */ `
      let squashed = safe_tanh(kept.z * old.y + kept.x * kept.w);
      let dcell = dnext.y + dnext.x * kept.y * (1 - squashed * squashed);
      let dgates = vec3(dcell * kept.w, dnext.x * squashed, dcell * old.y) * kept.xyz * (1 - kept.xyz);
      let dinput = vec4(dgates, dcell * kept.x * (1 - kept.w * kept.w));
      let dhidden = dinput;
      let dold = vec2(0, dcell * kept.z);`,
  },
};

interface Layer {
  sizes: Record<'directions' | 'steps' | 'batch' | 'units', number>;
  cell: (typeof CELLS)[number];
}

/** Dispatches `body` for each `p.step` in turn. Its thread has a `direction`, a `sequence` and a `unit`. */
function stepThrough(
  context: KernelContext,
  { sizes, cell }: Layer,
  steps: number[],
  parts: Parts,
  body: string,
): void {
  const places = /* wgsl */ `
    const GATES = ${cell.gates}u;
    const STATES = ${cell.states}u;
    fn row_of(direction: u32, step: u32, sequence: u32) -> u32 { return (direction * p.steps + step) * p.batch + sequence; }
    fn state_at(k: u32, direction: u32, step: u32, sequence: u32) -> u32 {
      return (((k * p.directions + direction) * (p.steps + 1) + step) * p.batch + sequence) * p.units;
    }`;
  const task = /* wgsl */ `
    let unit = i % p.units;
    let sequence = i / p.units % p.batch;
    let direction = i / p.units / p.batch;
    let all_units = p.directions * p.batch * p.units;
    ${body}`;
  const all = joined(floatsOf(1), places, parts, { sizes });
  const count = sizes.directions * sizes.batch * sizes.units;
  for (const step of steps)
    dispatchForEach(context, count, { ...joined(all, { sizes: { step } }), body: task });
}

function layerOf(context: KernelContext, active: GpuTensor, weights: GpuTensor): Layer {
  const [directions, steps, batch] = active.dims;
  const cell = CELLS[attribute(context, 'cell', 'int')];
  return { sizes: { directions, steps, batch, units: weights.dims[2] }, cell };
}

const forward: Kernel = (context, [sums, weights, bias, initial, active]) => {
  const layer = layerOf(context, active, weights);
  const { sizes, cell } = layer;
  const { directions, steps, batch, units } = sizes;
  checkCounts({ 'The initial state': initial }, cell.states * directions * batch * units);
  const states = context.allocate('float32', [cell.states, directions, steps + 1, batch, units]);
  const gates = context.allocate('float32', [directions, steps, batch, units, 4]);
  const start =
    'for (var k = 0u; k < STATES; k++) { states[state_at(k, direction, 0, sequence) + unit] = initial(k * all_units + i); }';
  stepThrough(
    context,
    layer,
    [0],
    joined(reading('initial', initial), { writes: { states: [states, 'f32'] } }),
    start,
  );

  const width = widthFor(units, weights);
  const lanes = range(0, width).map((lane) => `states[before + ${width} * j + ${lane}]`);
  const eachGate = (code: (gate: number) => string): string => range(0, cell.gates).map(code).join('\n');
  const body = /* wgsl */ `
    let row = row_of(direction, p.step, sequence);
    let before = state_at(0, direction, p.step, sequence);
    let own = direction * GATES * p.units + unit;
    var from_input = vec4f();
    var from_hidden = vec4f();
    for (var j = 0u; j < p.units / ${width}; j++) {
      let hidden = ${width === 4 ? `vec4(${lanes})` : lanes};
      ${eachGate((gate) => `from_hidden[${gate}] += ${width === 4 ? 'dot' : 'times'}(hidden, weights((own + ${gate} * p.units) * (p.units / ${width}) + j));`)}
    }
    ${eachGate((gate) => `from_hidden[${gate}] += bias(own + ${gate} * p.units); from_input[${gate}] = sums((row * GATES + ${gate}) * p.units + unit);`)}
    let old = vec2(states[before + unit], states[state_at(STATES - 1, direction, p.step, sequence) + unit]);
    ${CELL_CODES[cell.name].forward}
    gates[row * p.units + unit] = kept;
    let result = select(old, next, goes_on(row) != 0);
    for (var k = 0u; k < STATES; k++) { states[state_at(k, direction, p.step + 1, sequence) + unit] = result[k]; }`;
  const parts = joined(
    ...[
      reading('sums', sums),
      reading('weights', weights, width),
      reading('bias', bias),
      reading('goes_on', active),
    ],
    { writes: { states: [states, 'f32'], gates: [gates, 'vec4f'] } },
    'fn times(a: f32, b: f32) -> f32 { return a * b; }',
  );
  stepThrough(context, layer, range(0, steps), parts, body);
  return [states, gates];
};

/** `p.step` names the state whose gradient is completed, which then goes back through the cell that made it. */
const backward: Kernel = (context, [dstates, states, gates, weights, active]) => {
  const layer = layerOf(context, active, weights);
  const { sizes, cell } = layer;
  const { directions, steps, batch, units } = sizes;
  const [dsums, dhidden] = [0, 1].map(() =>
    context.allocate('float32', [directions, steps, batch, cell.gates * units]),
  );
  const dinitial = context.allocate('float32', [cell.states, directions, batch, units]);
  const body = /* wgsl */ `
    var dnext = vec2f();
    for (var k = 0u; k < STATES; k++) {
      dnext[k] = dstates(state_at(k, direction, p.step, sequence) + unit);
      if (p.step < p.steps) { dnext[k] += carried[k * all_units + i]; }
    }
    let wide = GATES * p.units;
    let later = row_of(direction, p.step, sequence) * wide;
    for (var j = 0u; j < wide && p.step < p.steps; j++) {
      dnext.x += by_hidden[later + j] * weights((direction * wide + j) * p.units + unit);
    }
    var passed = dnext;
    if (p.step > 0) {
      let row = row_of(direction, p.step - 1, sequence);
      let kept = gates(row * p.units + unit);
      let old = vec2(
        states(state_at(0, direction, p.step - 1, sequence) + unit),
        states(state_at(STATES - 1, direction, p.step - 1, sequence) + unit),
      );
      ${CELL_CODES[cell.name].backward}
      let counts = goes_on(row) != 0;
      passed = select(dnext, dold, counts);
      for (var gate = 0u; gate < GATES; gate++) {
        by_input[row * wide + gate * p.units + unit] = select(0, dinput[gate], counts);
        by_hidden[row * wide + gate * p.units + unit] = select(0, dhidden[gate], counts);
      }
    }
    for (var k = 0u; k < STATES; k++) { carried[k * all_units + i] = passed[k]; }`;
  const parts = joined(
    ...[reading('dstates', dstates), reading('states', states), reading('gates', gates, 4)],
    ...[reading('weights', weights), reading('goes_on', active)],
    { writes: { by_input: [dsums, 'f32'], by_hidden: [dhidden, 'f32'], carried: [dinitial, 'f32'] } },
  );
  stepThrough(context, layer, range(0, steps + 1).reverse(), parts, body);
  return [dsums, dhidden, dinitial];
};

export const RECURRENCE_KERNELS: Kernels = {
  [recurrence.key]: { run: forward },
  [recurrenceGrad.key]: { run: backward },
};
