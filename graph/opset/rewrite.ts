import { describeNode, type AttributeInputs } from '../attributes.js';
import type { GraphBuilder } from '../builder.js';
import { InputError } from '../errors.js';
import { OPSET, type Node, type Value } from '../model.js';

/** A node of another opset, on its way to opset 18. */
export interface Source {
  g: GraphBuilder;
  node: Node;
  version: number;
  /** Undefined where an optional input is absent. */
  inputs: readonly Value[];
  /** Adds the node that gives the original's outputs. It keeps the attributes that `changes` does not name. */
  emit: (opType: string, inputs: readonly (Value | undefined)[], changes?: AttributeInputs) => void;
  /** Gives the original's one output as a value built from other nodes. */
  become: (result: Value) => void;
}

export interface Rewrite {
  opTypes: string;
  /** The first and last version to which it applies. */
  versions: readonly [number, number];
  apply: (source: Source) => void;
}

export function until(last: number, opTypes: string, apply: Rewrite['apply']): Rewrite {
  return { opTypes, versions: [1, last], apply };
}

export function since(first: number, opTypes: string, apply: Rewrite['apply']): Rewrite {
  return { opTypes, versions: [first, Infinity], apply };
}

export function tooNew({ node, version }: Source): never {
  throw new InputError(
    `${describeNode(node)}, as opset ${version} defines it, has no form in opset ${OPSET}. Export the model with opset ${OPSET}.`,
  );
}
