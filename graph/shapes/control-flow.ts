import { attribute, requiredAttribute } from '../attributes.js';
import type { Dim, Node, TensorType } from '../model.js';
import type { ShapeRule, ShapeRules } from './rule.js';

/** One of two tensors: what is known of both. */
function either({ type, dims }: TensorType, other: TensorType | undefined): TensorType {
  if (dims?.length !== other?.dims?.length) return { type };
  return { type, dims: dims?.map((size, axis) => (size === other?.dims?.[axis] ? size : null)) };
}

/** What a body gives at each step, stacked. The names of its sizes are its own. */
function stacked({ type, dims }: TensorType, steps: Dim, axis: number = 0): TensorType {
  const fixed = dims?.map((size): Dim => (typeof size === 'number' ? size : null));
  return { type, dims: fixed?.toSpliced(axis < 0 ? axis + fixed.length + 1 : axis, 0, steps) };
}

const loop: ShapeRule = ({ node, inputs: [, , ...initial] }) =>
  requiredAttribute(node, 'body', 'graph')
    .outputs.slice(1)
    .map((result, i) => (i < initial.length ? either(initial[i], result) : stacked(result, null)));

const scan: ShapeRule = ({ node, inputs }) => {
  const carried = inputs.length - requiredAttribute(node, 'num_scan_inputs', 'int');
  const steps = inputs[carried].dims?.at(attribute(node, 'scan_input_axes', 'ints')?.[0] ?? 0) ?? null;
  return requiredAttribute(node, 'body', 'graph').outputs.map((result, i) =>
    i < carried
      ? { type: inputs[i].type, dims: inputs[i].dims }
      : stacked(result, steps, attribute(node, 'scan_output_axes', 'ints')?.[i - carried]),
  );
};

/** The step's number and the condition, with which the body of a Loop begins. */
export const LOOP_COUNTERS: readonly TensorType[] = [
  { type: 'int64', dims: [] },
  { type: 'bool', dims: [] },
];

/** What the inputs of a node say about those of its body. A Loop's states may change their shapes. */
export function formalTypes(
  node: Node,
  inputs: readonly (TensorType | undefined)[],
): (TensorType | undefined)[] {
  if (node.opType === 'Loop') return [...LOOP_COUNTERS, ...inputs.slice(2).map((x) => x && { type: x.type })];
  if (node.opType !== 'Scan') return [];
  // In opset 8, the first input is the lengths.
  if (!inputs[0]) return inputs.slice(1).map((x) => x && { type: x.type });
  const carried = inputs.length - requiredAttribute(node, 'num_scan_inputs', 'int');
  return inputs.map((x, i) => {
    const axis = attribute(node, 'scan_input_axes', 'ints')?.[i - carried] ?? 0;
    return x && i >= carried ? { type: x.type, dims: x.dims?.toSpliced(axis, 1) } : x;
  });
}

export const controlFlowRules: ShapeRules = {
  If: ({ node }) => {
    const [yes, no] = ['then_branch', 'else_branch'].map(
      (name) => requiredAttribute(node, name, 'graph').outputs,
    );
    return yes.map((result, i) => either(result, no[i]));
  },
  Loop: loop,
  Scan: scan,
};
