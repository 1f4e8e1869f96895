import { describeNode } from '../attributes.js';
import { InputError } from '../errors.js';
import type { Dim, Node, TensorType } from '../model.js';
import type { TensorData } from '../tensor/tensor.js';
import { formatDims, isStatic, sameDims, type DimAlgebra } from './dims.js';

/** All that is known of a tensor before the graph runs. */
export interface Facts extends TensorType {
  /** The elements of a short list of integers, such as a shape. */
  readonly contents?: readonly Dim[];
  /** Present for a Constant node or an initializer. */
  readonly constant?: TensorData;
}

export interface RuleContext {
  node: Node;
  /** Undefined where an optional input is absent. */
  inputs: readonly Facts[];
  algebra: DimAlgebra;
}

/** Gives the facts of a node's outputs, as opset 18 defines them. */
export type ShapeRule = (context: RuleContext) => Facts | Facts[];

/** By `operatorKey`. */
export type ShapeRules = Readonly<Record<string, ShapeRule>>;

export function operatorKey({ domain, opType }: Pick<Node, 'domain' | 'opType'>): string {
  return domain ? `${domain}::${opType}` : opType;
}

export function each(opTypes: string, rule: ShapeRule): ShapeRules {
  return Object.fromEntries(opTypes.split(/\s+/).map((opType) => [opType, rule]));
}

export function typeOf({ type, dims }: TensorType): TensorType {
  return { type, dims };
}

export const likeInput: ShapeRule = ({ inputs }) => typeOf(inputs[0]);

export function mismatch(node: Node, problem: string): InputError {
  return new InputError(`${describeNode(node)}: ${problem}.`);
}

export function positiveAxis(node: Node, axis: number, rank: number): number {
  if (axis < -rank || axis >= rank) throw mismatch(node, `axis ${axis} is out of range for rank ${rank}`);
  return axis < 0 ? axis + rank : axis;
}

/** The elements of an integer list, when every one is known. */
export function knownInts(list: Facts | undefined): readonly number[] | undefined {
  return isStatic(list?.contents) ? list.contents : undefined;
}

/** The length of a list, when it is known. */
export function lengthOf(list: Facts): number | undefined {
  return typeof list.dims?.[0] === 'number' ? list.dims[0] : undefined;
}

export function broadcast(
  { node, algebra }: RuleContext,
  shapes: readonly (readonly Dim[] | undefined)[],
): Dim[] | undefined {
  if (!shapes.every((dims) => dims !== undefined)) return undefined;
  // Nearly always, the others are the same or scalars.
  const first = shapes.find(({ length }) => length > 0) ?? [];
  if (shapes.every((dims) => dims.length === 0 || sameDims(dims, first))) return [...first];
  const rank = Math.max(...shapes.map((dims) => dims.length));
  return Array.from({ length: rank }, (_, axis) => {
    const sizes = shapes.map((dims) => dims.at(axis - rank)).filter((size) => size !== undefined);
    const rivals = [...new Set(sizes)].filter((size) => size !== 1);
    const fixed = rivals.filter((size) => typeof size === 'number');
    if (fixed.length > 1)
      throw mismatch(node, `shapes ${shapes.map(formatDims).join(' and ')} do not broadcast`);
    if (fixed.length === 1) return fixed[0];
    if (rivals.length === 0) return 1;
    return rivals.length === 1 ? rivals[0] : algebra.derive('broadcast', rivals.sort(), Math.max);
  });
}
