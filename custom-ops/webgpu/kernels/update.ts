/**
 * The optimizers' updates, each for a list of parameters in one dispatch. The weights lie side by side in one buffer,
 * and so do their gradients and each of their slots. A workgroup takes one page, which belongs to one parameter.
 */
import { range } from '../../../graph/shapes/dims.js';
import { elementCount, tensorOf } from '../../../graph/tensor/tensor.js';
import {
  adamUpdate,
  LIST_PAGE,
  listSumOfSquares,
  momentumUpdate,
  rmsPropUpdate,
} from '../../definitions/step/updates.js';
import type { KernelOp } from '../../definitions/custom-op.js';
import { numbersOf, type Kernel, type KernelContext, type Kernels } from '../kernel.js';
import { clampWorkgroups, joined, type GpuTensor, type Parts } from '../launch.js';
import { reduceColumns } from '../shaders/columns.js';
import { floatsOf, reading, writing } from '../shaders/elements.js';
import { labelOf } from '../shaders/generate.js';
import { ELEMENTS } from '../shaders/wgsl.js';

/** From the `gradient`, the `rate` and the `correction`, a rule advances `slot0` and on, and gives the `change`. */
interface Algorithm {
  slots: number;
  advance: string;
}

const SQUARES = (slot: string): string =>
  `${slot} = ${slot} * (1 - p.square_share) + gradient * gradient * p.square_share;`;

const MOMENTUM: Algorithm = {
  slots: 1,
  advance: /* wgsl */ `
    let carried = slot0 * (correction * p.momentum);
    slot0 = carried + gradient * rate;
    let change = select(slot0, slot0 * (1 + p.momentum) - carried, p.nesterov != 0);`,
};

const RMS_PROP: Algorithm = {
  slots: 1,
  advance: `${SQUARES('slot0')} let change = gradient * (rate * correction) / (sqrt(slot0) + p.epsilon);`,
};

const ADAM: Algorithm = {
  slots: 2,
  advance: /* wgsl */ `
    slot0 = slot0 * (1 - p.mean_share) + gradient * p.mean_share;
    ${SQUARES('slot1')}
    let change = slot0 * (rate * correction) / (sqrt(slot1) + p.epsilon);`,
};

/** Where the members of a list lie. */
interface Pages {
  offsets: number[];
  length: number;
  /** For each page: how many of its elements are used, and by which member. */
  pages: [used: number, member: number][];
  /** The binding `gradients`. */
  parts: Parts;
}

function pagesOf(context: KernelContext, gradients: readonly GpuTensor[]): Pages {
  const pages: Pages['pages'] = [];
  const offsets = gradients.map(({ dims }, member) => {
    const [first, size] = [pages.length, elementCount(dims)];
    for (let start = 0; start < Math.max(size, 1); start += LIST_PAGE)
      pages.push([Math.min(size - start, LIST_PAGE), member]);
    return first * LIST_PAGE;
  });
  const length = pages.length * LIST_PAGE;
  return {
    offsets,
    length,
    pages,
    parts: reading('gradients', context.gathered(gradients, offsets, length), 4),
  };
}

const sumOfSquares: Kernel = (context, gradients) => {
  const { length, pages, parts } = pagesOf(context, gradients);
  const used = context.upload(
    tensorOf(
      'float32',
      [pages.length],
      pages.map(([count]) => count),
    ),
  );
  const sum = context.allocate('float32', []);
  reduceColumns(context, {
    columns: { outer: 1, length: length / 4, inner: 1 },
    type: 'f32',
    terms: {
      ...joined(parts, reading('used', used), ELEMENTS),
      body: /* wgsl */ `
        let counts = elements_of(i) % ${LIST_PAGE} < vec4(u32(used(i / ${LIST_PAGE / 4})));
        let quad = select(vec4f(), gradients(i), counts);
        let term = dot(quad, quad);`,
    },
    totals: { ...writing('sum', sum), body: 'sum[0] = total;' },
  });
  return [sum];
};

interface Lists {
  /** The weights, and then each slot. */
  states: GpuTensor[];
  /** The members of each of those. */
  members: GpuTensor[][];
  pages: number;
  parts: Parts;
}

function listsOf(
  context: KernelContext,
  { slots }: Algorithm,
  [scalars, factors, ...rest]: GpuTensor[],
): Lists {
  const count = factors.dims[0];
  const [gradients, ...members] = range(0, 2 + slots).map((k) => rest.slice(k * count, (k + 1) * count));
  const { offsets, length, pages, parts: gathered } = pagesOf(context, gradients);
  // The trial and the commit share it.
  const table = context.derived(members[0][0], 'pages', () => {
    const all = numbersOf(factors);
    const rows = pages.flatMap(([used, member]) => [used, ...all.slice(3 * member, 3 * member + 3)]);
    return context.upload(tensorOf('float32', [pages.length, 4], rows));
  });
  const attributes = Object.entries(context.node.attributes).map(([name, { value }]) => [name, value]);
  const parts = joined(floatsOf(4), gathered, reading('page_of', table, 4), reading('scalars', scalars), {
    sizes: { pages: pages.length },
    floats: Object.fromEntries(attributes),
  });
  const states = members.map((list) => context.resident(list, offsets, length));
  return { states, members, pages: pages.length, parts };
}

/** `finish` sees the new `weight` and slots at `i`, and which lanes of them are `used`. `start` runs once before. */
function advance(
  context: KernelContext,
  algorithm: Algorithm,
  { pages, parts }: Lists,
  more: Parts,
  finish: string,
  start: string = '',
): void {
  context.dispatch({
    name: labelOf(context),
    ...joined(parts, more),
    main: /* wgsl */ `
      ${start}
      let correction = scalars(1);
      for (var page = workgroup; page < p.pages; page += workgroups) {
        let own = page_of(page);
        let rate = scalars(0) * own.y;
        for (var quad = lane; 4 * quad < u32(own.x); quad += WORKGROUP_SIZE) {
          let i = page * ${LIST_PAGE / 4} + quad;
          let used = 4 * quad + vec4u(0, 1, 2, 3) < vec4(u32(own.x));
          let gradient = gradients(i) * scalars(2) + state0[i] * own.z;
          ${range(0, algorithm.slots)
            .map((k) => `var slot${k} = state${k + 1}[i];`)
            .join(' ')}
          ${algorithm.advance}
          let weight = state0[i] * (1 - rate * own.w) - change;
          ${finish}
        }
      }`,
    workgroups: clampWorkgroups(pages),
  });
}

function bindingsOf({ states }: Lists): Parts['reads'] {
  return Object.fromEntries(states.map((state, k) => [`state${k}`, [state, 'vec4f']]));
}

function kernelsOf(algorithm: Algorithm, ops: Record<'listTrial' | 'listCommit', KernelOp>): Kernels {
  const trial: Kernel = (context, inputs) => {
    const lists = listsOf(context, algorithm, inputs);
    const witness = context.zeros('float32', [1]);
    const finish = 'if (any(used & !is_finite(weight))) { atomicStore(&witness[0], 0x7fc00000); }';
    advance(
      context,
      algorithm,
      lists,
      { reads: bindingsOf(lists), writes: { witness: [witness, 'atomic<u32>'] } },
      finish,
    );
    return [witness];
  };
  const commit: Kernel = (context, inputs) => {
    const report = inputs.at(-1)!;
    const lists = listsOf(context, algorithm, inputs);
    const verdict = 'for (var k = 0u; k < p.entries; k++) { if (!is_finite(V(report(k))).x) { return; } }';
    const stores = ['weight', ...range(0, algorithm.slots).map((k) => `slot${k}`)].map(
      (next, k) => `state${k}[i] = ${next};`,
    );
    const more = joined(reading('report', report), {
      writes: bindingsOf(lists),
      sizes: { entries: report.dims[0] },
    });
    advance(context, algorithm, lists, more, stores.join(' '), verdict);
    return lists.members.flat();
  };
  return {
    [ops.listTrial.key]: { run: trial, hostInputs: [1] },
    [ops.listCommit.key]: { run: commit, hostInputs: [1] },
  };
}

export const UPDATE_KERNELS: Kernels = {
  [listSumOfSquares.key]: { run: sumOfSquares },
  ...kernelsOf(MOMENTUM, momentumUpdate),
  ...kernelsOf(RMS_PROP, rmsPropUpdate),
  ...kernelsOf(ADAM, adamUpdate),
};
