import { attribute, describeNode } from '../../../graph/attributes.js';
import { InputError, quote } from '../../../graph/errors.js';
import type { Dim, Node } from '../../../graph/model.js';
import type { ArgumentValue, Dialect, Operator } from '../../network/operator.js';
import type { Arguments } from './guesses.js';

/** What the file as a whole shows. */
export interface Clues {
  dialect: Dialect;
  /** Dragon's names for its operators. */
  types: ReadonlySet<string>;
  hasDepthwiseConvolutions: boolean;
  /** The outputs of the Constant nodes that stand for a Fill, in order. */
  fills: readonly string[];
  /** The shape of the first input with four axes, as exported. */
  image?: readonly Dim[];
  /** `transB` of the Gemms whose oblong weights show it. It grows as they are met. */
  transposes: Set<number>;
  /** What the exported sizes showed of a dense decoder, once it has been met. */
  decoder?: { levels: number; anchorsPerCell: number };
}

/** What a translation may ask about its node's surroundings. */
export interface Export {
  clues: Clues;
  dimsOf(tensor: string): readonly Dim[] | undefined;
  /** The elements of a stored list of integers. */
  intsOf(tensor: string): readonly number[] | undefined;
  isStored(tensor: string): boolean;
  /** Those of the arguments that the user has given. */
  assumed(type: string, ...names: string[]): Arguments;
  /** `taken`, with what the user has given in its place. Unless the user has spoken for the node, the doubt is reported. */
  guess(type: string, taken: Arguments, doubt: string, instead: Arguments): Arguments;
  /** One of several sets of arguments, the likeliest first, that later shapes may tell apart. */
  choose(type: string, candidates: readonly Arguments[]): Arguments;
}

export type Translation = (node: Node, context: Export) => Operator | undefined;

export function argumentsOf(node: Node, ...dropped: string[]): Record<string, ArgumentValue> {
  const kept = Object.entries(node.attributes).filter(([name]) => !dropped.includes(name));
  return Object.fromEntries(
    kept.map(([name, found]) => {
      if (found.kind !== 'tensor' && found.kind !== 'graph') return [name, found.value];
      throw new InputError(`${describeNode(node)}: ${quote(name)} is not a number, a string or a list.`);
    }),
  );
}

export function operatorOf(node: Node, type: string, args: Arguments = {}, inputs = node.inputs): Operator {
  const { name, outputs } = node;
  return { name: name || (outputs[0] ?? type), type, inputs, outputs, args: new Map(Object.entries(args)) };
}

/** Dragon's name for what the node does. PyTorch's ATen nodes have no `op_type`. */
export function dragonTypeOf(node: Node): string {
  return (node.opType === 'ATen' && attribute(node, 'op_type', 'string')) || node.opType;
}
