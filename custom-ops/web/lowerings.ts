/** Standard operators that onnxruntime has no WebGPU kernel for, in terms of ones that it has. */
import { attribute } from '../../graph/attributes.js';
import type { GraphBuilder } from '../../graph/builder.js';
import type { Node, Value } from '../../graph/model.js';

/** Undefined leaves the node as it is. */
export type Lowering = (g: GraphBuilder, inputs: Value[], node: Node) => Value | Value[] | undefined;

export const LOWERINGS = new Map<string, Lowering>(
  Object.entries({
    Shape: (g, [x], node) => g.shape(x, attribute(node, 'start', 'int'), attribute(node, 'end', 'int')),
  } satisfies Record<string, Lowering>),
);
