import { InputError, quote } from './errors.js';
import type { Attribute, AttributeKind, AttributeValues, Node } from './model.js';
import type { TensorData } from './tensor/tensor.js';

/** An attribute as one would write it by hand. Undefined leaves it out. */
export type AttributeInput =
  Attribute | number | boolean | string | readonly number[] | TensorData | undefined;

export type AttributeInputs = Record<string, AttributeInput>;

/** JavaScript has one kind of number, but in standard ONNX the name tells a float from an integer. */
const FLOAT_NAMES = new Set([
  'alpha',
  'beta',
  'bias',
  'cubic_coeff_a',
  'epsilon',
  'extrapolation_value',
  'gamma',
  'high',
  'lambd',
  'low',
  'mean',
  'momentum',
  'scale',
  'seed',
  'spatial_scale',
  'value_float',
]);

function toAttribute(name: string, value: NonNullable<AttributeInput>): Attribute {
  if (typeof value === 'string') return { kind: 'string', value };
  if (typeof value !== 'object')
    return { kind: FLOAT_NAMES.has(name) ? 'float' : 'int', value: Number(value) };
  if ('kind' in value) return value;
  return 'data' in value ? { kind: 'tensor', value } : { kind: 'ints', value };
}

export function toAttributes(inputs: AttributeInputs): Record<string, Attribute> {
  return Object.fromEntries(
    Object.entries(inputs).flatMap(([name, value]) =>
      value === undefined ? [] : [[name, toAttribute(name, value)]],
    ),
  );
}

export function describeNode(node: Node): string {
  return `${quote(node.opType)} node ${quote(node.name || (node.outputs[0] ?? ''))}`;
}

/** A node's attribute, or the fallback where the node has none or takes it from a calling function. */
export function attribute<K extends AttributeKind>(
  node: Node,
  name: string,
  kind: K,
): AttributeValues[K] | undefined;
export function attribute<K extends AttributeKind>(
  node: Node,
  name: string,
  kind: K,
  fallback: AttributeValues[K],
): AttributeValues[K];
export function attribute(node: Node, name: string, kind: AttributeKind, fallback?: unknown): unknown {
  const found: Attribute | undefined = node.attributes[name];
  if (!found || found.kind === 'reference') return fallback;
  if (found.kind !== kind) {
    throw new InputError(
      `${describeNode(node)}: attribute ${quote(name)} must be ${kind}, not ${found.kind}.`,
    );
  }
  return found.value;
}

export function requiredAttribute<K extends AttributeKind>(
  node: Node,
  name: string,
  kind: K,
): AttributeValues[K] {
  const value = attribute(node, name, kind);
  if (value === undefined) throw new InputError(`${describeNode(node)} lacks the attribute ${quote(name)}.`);
  return value;
}
