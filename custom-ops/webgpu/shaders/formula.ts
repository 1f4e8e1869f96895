/**
 * Elementwise work as a formula over tensors that broadcast, from which a shader is generated. A result keeps its
 * formula, so that its reader can take that in. Its own dispatch is then dropped, as nothing reads what it writes.
 */
import type { DataType } from '../../../graph/tensor/data-type.js';
import { elementCount, toNumbers } from '../../../graph/tensor/tensor.js';
import type { KernelContext } from '../kernel.js';
import { joined, MOST_BINDINGS, type GpuTensor, type Parts } from '../launch.js';
import { codecOf, floatsOf, valueType, type Kind, type Width } from './elements.js';
import { generate } from './generate.js';
import { hasQuads, readingView, viewOf, type View } from './views.js';

export interface Operation {
  /** Of the result. */
  kind: Kind;
  code(...operands: string[]): string;
  helpers?: string[];
}

export interface Application extends Operation {
  operands: readonly Formula[];
}

export type Formula = number | GpuTensor | Application;

/** What a kernel is to do to its result before storing it. */
export interface Epilogue {
  formula: Formula;
  /** The tensor that stands for that result in the formula. */
  result: GpuTensor;
}

/** A tensor that knows how it was made. */
export interface Computed extends GpuTensor {
  formula?: Formula;
  /** Runs its kernel again with an epilogue, which may read `spareBindings` more tensors. */
  again?: { spareBindings: number; run(epilogue: Epilogue): GpuTensor };
}

/** Integers that several nodes read are computed again in each up to this size, as are those of a random hash. */
const LARGEST_REPEATED = 4096;
const MOST_OPERATIONS = 256;

function isApplication(formula: Formula): formula is Application {
  return typeof formula === 'object' && 'operands' in formula;
}

export function kindOf(formula: Formula): Kind {
  if (typeof formula === 'number') return 'float';
  return isApplication(formula) ? formula.kind : codecOf(formula.type).kind;
}

/** Each term once, after those that it reads. */
function termsOf(formula: Formula, found: Set<Formula> = new Set()): Set<Formula> {
  if (found.has(formula)) return found;
  if (isApplication(formula)) for (const operand of formula.operands) termsOf(operand, found);
  return found.add(formula);
}

export function substituted(formula: Formula, tensor: GpuTensor, replacement: Formula): Formula {
  const copies = new Map<Formula, Formula>([[tensor, replacement]]);
  const copyOf = (term: Formula): Formula => copies.get(term) ?? term;
  for (const term of termsOf(formula))
    if (isApplication(term)) copies.set(term, { ...term, operands: term.operands.map(copyOf) });
  return copyOf(formula);
}

/** A number that the host knows travels as a uniform, and takes no binding. */
function isBound(term: Formula): term is GpuTensor {
  return typeof term === 'object' && !isApplication(term) && term.constant?.data.length !== 1;
}

function boundTensorsOf(formula: Formula): GpuTensor[] {
  return [...termsOf(formula)].filter(isBound);
}

/** An input of the node, as its formula where it need not pass through memory. */
export function operandOf(context: KernelContext, input: Computed, dims: readonly number[]): Formula {
  const { formula } = input;
  const count = elementCount(input.dims);
  if (formula === undefined || count !== elementCount(dims)) return input;
  const isCheap = input.type !== 'float32' && count <= LARGEST_REPEATED;
  return (isCheap || context.readsAlone(input)) && termsOf(formula).size < MOST_OPERATIONS ? formula : input;
}

/** An operation on results of shape `dims`. Operands go to memory first where one shader could not bind them all. */
export function apply(
  context: KernelContext,
  dims: readonly number[],
  operation: Operation,
  given: readonly Formula[],
): Formula {
  const operands = [...given];
  while (boundTensorsOf({ ...operation, operands }).length >= MOST_BINDINGS) {
    const counts = operands.map((operand) => boundTensorsOf(operand).length);
    const widest = counts.indexOf(Math.max(...counts));
    const type = kindOf(operands[widest]) === 'float' ? 'float32' : 'int64';
    operands[widest] = evaluate(context, operands[widest], type, dims);
  }
  return { ...operation, operands };
}

export interface Layout {
  dims: readonly number[];
  /** Whether the shader could use quads. */
  quads: boolean;
  /** Changes the order in which the elements are counted. */
  arrange?: (view: View) => View;
  /** Not read, but handed to the function. */
  given?: GpuTensor;
}

/** `formula_at(i)`, or `formula_at(i, given)`, and the width at which that counts. */
export function compile(
  formula: Formula,
  { dims, quads, arrange = (view) => view, given }: Layout,
): { parts: Parts; width: Width } {
  const terms = [...termsOf(formula)];
  const bound = terms.filter(isBound).filter((tensor) => tensor !== given);
  const views = new Map(bound.map((tensor) => [tensor, arrange(viewOf(tensor, dims))]));
  const allFloats = terms.every((term) => kindOf(term) === 'float');
  const width = quads && allFloats && [...views.values()].every(hasQuads) ? 4 : 1;
  const names = new Map(terms.map((term, i) => [term, `t${i}`]));
  const pieces: Parts[] = [floatsOf(width)];

  function codeOf(term: Formula, name: string): string {
    if (term === given) return 'given';
    if (isApplication(term)) {
      pieces.push({ helpers: term.helpers });
      return term.code(...term.operands.map((operand) => names.get(operand)!));
    }
    if (typeof term !== 'number' && views.has(term)) {
      pieces.push(readingView(`read_${name}`, views.get(term)!, width));
      return `read_${name}(i)`;
    }
    if (typeof term === 'number' || kindOf(term) === 'float') {
      pieces.push({ floats: { [name]: typeof term === 'number' ? term : toNumbers(term.constant!)[0] } });
      return `V(p.${name})`;
    }
    const whole = BigInt(term.constant!.data[0]);
    const [low, high] = [whole, whole >> 32n].map((word) => Number(BigInt.asUintN(32, word)));
    pieces.push({ sizes: { [`${name}_low`]: low, [`${name}_high`]: high } });
    return `vec2(p.${name}_low, p.${name}_high)`;
  }

  const lines = [...names].map(([term, name]) => `let ${name} = ${codeOf(term, name)};`);
  const type = valueType(kindOf(formula) === 'float' ? 'float32' : 'int64', width);
  const reader = /* wgsl */ `
    fn formula_at(i: u32 ${given ? ', given: V' : ''}) -> ${type} {
      ${lines.join('\n')}
      return ${names.get(formula)};
    }`;
  return { parts: joined(...pieces, reader), width };
}

/** Lets the kernel that makes one of the formula's tensors apply the rest, which saves a pass over memory. */
function asEpilogue(
  context: KernelContext,
  formula: Formula,
  dims: readonly number[],
): GpuTensor | undefined {
  const tensors: Computed[] = boundTensorsOf(formula);
  const result = tensors.findLast(
    (tensor) =>
      tensor.again &&
      tensors.length - 1 <= tensor.again.spareBindings &&
      tensor.dims.join() === dims.join() &&
      context.readsAlone(tensor),
  );
  return result?.again!.run({ formula, result });
}

export function evaluate(
  context: KernelContext,
  formula: Formula,
  type: DataType,
  dims: readonly number[],
): Computed {
  const finished = type === 'float32' && asEpilogue(context, formula, dims);
  if (finished) return finished;
  const { parts, width } = compile(formula, { dims, quads: type === 'float32' });
  const body = 'let value = formula_at(i);';
  return { ...generate(context, context.allocate(type, dims), width, { ...parts, body }), formula };
}
