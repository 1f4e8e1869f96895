import type { AttributeInputs } from '../attributes.js';
import type { GraphBuilder } from '../builder.js';
import type { Node, Value } from '../model.js';
import type { Pattern } from './pattern.js';

/** What stands for a node's outputs. One that is left out is no longer defined, so nothing may read it. */
export type Results = Value | readonly (Value | undefined)[];

/** A place where a rule's pattern fits. */
export interface Match {
  /** Holds the new graph up to here. */
  g: GraphBuilder;
  node: Node;
  /** `node`, then the others in the order in which the pattern names them. */
  nodes: readonly Node[];
  /** Undefined where an optional input is absent. */
  readonly inputs: readonly Value[];
  /** Adds a node with the name and outputs of `node`, and the attributes that `changes` does not name. */
  emit(opType: string, inputs: readonly (Value | undefined)[], changes?: AttributeInputs): Value[];
  /** Replaces a matched reader too. `build` runs where that node stood, so it may use all that came before. */
  replaceLater(reader: Node, build: () => Results): void;
  /** Tries other rules on this node. */
  apply(rules: readonly Rule[]): Results | undefined;
}

/** Builds what replaces the node, or gives undefined to leave it to the next rule. */
export type Replacement = (match: Match) => Results | undefined;

export interface Rule {
  pattern: Pattern;
  replace: Replacement;
}

export function rule(pattern: Pattern, replace: Replacement): Rule {
  return { pattern, replace };
}
