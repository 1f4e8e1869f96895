import { requiredAttribute } from '../../graph/attributes.js';
import { GraphBuilder } from '../../graph/builder.js';
import { prune, renameTensors } from '../../graph/edit.js';
import {
  OPSET,
  type Attribute,
  type LocalFunction,
  type Node,
  type TensorType,
  type Value,
} from '../../graph/model.js';
import { withoutPrivateDims } from '../../graph/shapes/dims.js';
import { operatorKey, type ShapeRule } from '../../graph/shapes/rule.js';

export const DOMAIN = 'ai.dragon';
export const TRAINING_DOMAIN = 'ai.dragon.training';

/** Stored models carry this for both domains. Raise it when a signature or a result changes. */
export const DOMAIN_VERSION = 1;

/** What onnxruntime writes, in a model that it saves, for each domain that a library of custom ops registered. */
export const ANY_VERSION = 1000;

interface AttributeArguments {
  int: number | boolean;
  float: number;
  ints: readonly number[];
}

export type AttributeKinds = Record<string, keyof AttributeArguments>;

export type Arguments<A extends AttributeKinds> = { [Name in keyof A]: AttributeArguments[A[Name]] };

/** An op's inputs and attributes as its body sees them: all tensors. */
export type Formals<I extends string, A extends AttributeKinds> = Record<I | keyof A, Value>;

export interface Signature<I extends string, A extends AttributeKinds> {
  domain: string;
  name: string;
  doc: string;
  /** In order. Declare an input that takes several types as one that is not float32, so that its casts are kept. */
  inputs: Record<I, TensorType>;
  outputs: readonly string[];
  attributes: A;
  shapes: ShapeRule;
}

export interface Definition<I extends string, A extends AttributeKinds> extends Signature<I, A> {
  /** The op in standard nodes. One body serves every node, so it may not branch on an attribute's value. */
  body(g: GraphBuilder, formals: Formals<I, A>): Value[];
}

/** An op that only its kernel can run, and that therefore stands in no stored model. */
export class KernelOp<I extends string = string, A extends AttributeKinds = AttributeKinds> {
  /** As `operatorKey` gives it for a node of this op. */
  readonly key: string;

  constructor(readonly definition: Signature<I, A>) {
    this.key = operatorKey({ domain: definition.domain, opType: definition.name });
  }

  /** Adds a node of this op. The model needs `attachFunctions` before it is written. */
  call(
    g: GraphBuilder,
    inputs: readonly (Value | undefined)[],
    given: Arguments<A>,
    options: { name?: string; doc?: string; outputs?: number } = {},
  ): Value[] {
    const { domain, name, outputs, shapes, attributes: kinds } = this.definition;
    const attributes = Object.fromEntries(
      Object.entries(kinds).map(([key, kind]) => [
        key,
        { kind, value: kind === 'ints' ? given[key] : Number(given[key]) } as Attribute,
      ]),
    );
    g.learn({ [this.key]: shapes });
    const results = g.ops(name, inputs, attributes, { outputs: outputs.length, ...options, domain });
    // onnxruntime cannot see through a kernel, and plans and fuses better with shapes.
    g.graph.valueInfo.push(
      ...results.map((result) => ({ ...result, dims: withoutPrivateDims(result.dims) })),
    );
    return results;
  }

  /** What a node of this op, or of one with the same attributes, was called with. */
  argumentsOf(node: Node): Arguments<A> {
    const given = Object.entries(this.definition.attributes).map(([name, kind]) => [
      name,
      requiredAttribute(node, name, kind),
    ]);
    return Object.fromEntries(given) as Arguments<A>;
  }
}

/** An op that a model carries as a function, so that any runtime can run it. */
export class CustomOp<I extends string = string, A extends AttributeKinds = AttributeKinds> extends KernelOp<
  I,
  A
> {
  constructor(override readonly definition: Definition<I, A>) {
    super(definition);
  }

  toFunction(): LocalFunction {
    const { domain, name, doc, inputs, outputs, attributes, body } = this.definition;
    const g = new GraphBuilder();
    const formals = [
      ...Object.entries<TensorType>(inputs).map(([key, type]) => [key, g.input(key, type)]),
      ...Object.entries(attributes).map(([key, to]) => [
        key,
        g.op('Constant', [], { [`value_${to}`]: { kind: 'reference', value: key, to } }, { name: key }),
      ]),
    ];
    const results = body(g, Object.fromEntries(formals) as Formals<I, A>).map((result) =>
      g.output(Object.hasOwn(inputs, result.name) ? g.op('Identity', [result]) : result),
    );
    prune(g.graph);
    renameTensors(g.graph, new Map(results.map((result, i) => [result.name, outputs[i]])));
    return {
      domain,
      name,
      doc,
      inputs: Object.keys(inputs),
      outputs: [...outputs],
      attributes: Object.keys(attributes),
      nodes: g.graph.nodes,
      opsets: new Map([['', OPSET]]),
    };
  }
}
