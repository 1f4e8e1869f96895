import { elementCount } from '../../../../graph/tensor/tensor.js';
import { attribute, check, checkCounts, checkTypes, type Kernel, type KernelContext } from '../../kernel.js';
import type { GpuTensor, Launch } from '../../launch.js';
import { ELEMENTS, FLOATS, WORKGROUP_SUM } from '../../shaders/wgsl.js';

const REDUCTIONS = ['none', 'sum', 'mean', 'batch', 'valid'] as const;

/**
 * The one pass of a loss over its data. `main` hands term `i` to `put_term(i, term)`. Where `GRADIENT` is true,
 * it also calls `put_dx(j, upstream(i) * slope)`. All three move values of the type `element`.
 */
export interface LossPass extends Omit<Launch, 'name' | 'writes'> {
  element: 'f32' | 'vec4f';
  termDims: readonly number[];
  /** Only a loss with labels has the reduction `valid`. */
  countPositives?: () => GpuTensor;
}

type DescribeLoss = (context: KernelContext, inputs: GpuTensor[]) => LossPass;

/** What the sum of the terms is divided by, as parts of a launch that define `divisor()`. */
type Divisor = Required<Pick<Launch, 'reads' | 'floats' | 'helpers'>>;

/** The kernels of a loss `(inputs) -> loss` and of its gradient `(dy, inputs) -> (dx, loss)`. */
export function lossKernels(describe: DescribeLoss): { forward: Kernel; backward: Kernel } {
  return {
    forward: (context, inputs) => runLoss(context, describe(context, inputs), inputs[0]),
    backward: (context, [dy, ...inputs]) => runLoss(context, describe(context, inputs), inputs[0], dy),
  };
}

function runLoss(context: KernelContext, pass: LossPass, x: GpuTensor, dy?: GpuTensor): GpuTensor[] {
  const code = attribute(context, 'reduction', 'int');
  const reduction = REDUCTIONS[code];
  check(
    reduction !== undefined && (reduction !== 'valid' || pass.countPositives !== undefined),
    `reduction ${code} is not one that this loss has.`,
  );
  const reduced = reduction !== 'none';
  const termCount = elementCount(pass.termDims);
  checkTypes({ x, ...(dy && { dy }) }, 'float32');
  if (dy) checkCounts({ dy }, reduced ? 1 : termCount);

  const divisor = divisorOf(reduction, pass, x);
  const terms = context.allocate('float32', reduced ? [pass.workgroups] : pass.termDims);
  const dx = dy && context.allocate('float32', x.dims);
  const termElement = reduced ? 'f32' : pass.element;
  context.dispatch({
    name: context.node.opType,
    reads: { ...pass.reads, ...divisor.reads, ...(dy && { dy: [dy, termElement] }) },
    writes: { terms: [terms, termElement], ...(dx && { dx: [dx, pass.element] }) },
    sizes: { ...pass.sizes, term_count: termCount },
    floats: { ...pass.floats, ...divisor.floats },
    helpers: [
      ...[FLOATS, ELEMENTS, WORKGROUP_SUM, ...divisor.helpers, ...(pass.helpers ?? [])],
      termSink(pass, reduced),
      gradientSink(pass, reduced, dy !== undefined),
    ],
    main: reduced ? `${pass.main}\n${STORE_PARTIAL_SUM}` : pass.main,
    workgroups: pass.workgroups,
  });
  const loss = reduced ? addPartialSums(context, terms, divisor) : terms;
  return dx ? [dx, loss] : [loss];
}

function divisorOf(reduction: (typeof REDUCTIONS)[number], pass: LossPass, x: GpuTensor): Divisor {
  if (reduction === 'valid' && pass.countPositives) {
    const helpers = ['fn divisor() -> f32 { return f32(max(positives[0], 1)); }'];
    return { reads: { positives: [pass.countPositives(), 'u32'] }, floats: {}, helpers };
  }
  const count = reduction === 'mean' ? elementCount(pass.termDims) : reduction === 'batch' ? x.dims[0] : 1;
  const helpers = ['fn divisor() -> f32 { return p.divisor; }'];
  return { reads: {}, floats: { divisor: Math.max(count ?? 1, 1) }, helpers };
}

function termSink({ element }: LossPass, reduced: boolean): string {
  if (!reduced) return `fn put_term(i: u32, term: ${element}) { terms[i] = term; }`;
  const inRange =
    element === 'f32' ? 'term' : 'sum_of(select(vec4f(), term, elements_of(i) < vec4(p.term_count)))';
  return /* wgsl */ `
    var<private> thread_sum = 0f;
    fn put_term(i: u32, term: ${element}) { thread_sum += ${inRange}; }`;
}

function gradientSink({ element }: LossPass, reduced: boolean, wanted: boolean): string {
  const upstream = !wanted ? '' : reduced ? 'dy[0] / divisor()' : 'dy[i]';
  return /* wgsl */ `
    const GRADIENT = ${wanted};
    fn upstream(i: u32) -> ${element} { return ${element}(${upstream}); }
    fn put_dx(i: u32, value: ${element}) { ${wanted ? 'dx[i] = value;' : ''} }`;
}

const STORE_PARTIAL_SUM = /* wgsl */ `
  let partial_sum = workgroup_sum(lane, thread_sum);
  if (lane == 0) { terms[workgroup] = partial_sum; }`;

function addPartialSums(context: KernelContext, partials: GpuTensor, divisor: Divisor): GpuTensor {
  const loss = context.allocate('float32', []);
  context.dispatch({
    name: 'loss/sum',
    reads: { partials: [partials, 'f32'], ...divisor.reads },
    writes: { loss: [loss, 'f32'] },
    sizes: { count: partials.dims[0] },
    floats: divisor.floats,
    helpers: [WORKGROUP_SUM, ...divisor.helpers],
    main: /* wgsl */ `
      var sum = 0f;
      for (var i = lane; i < p.count; i += WORKGROUP_SIZE) { sum += partials[i]; }
      sum = workgroup_sum(lane, sum);
      if (lane == 0) { loss[0] = sum / divisor(); }`,
    workgroups: 1,
  });
  return loss;
}
