import { attribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Dim, TensorType, Value } from '../../../graph/model.js';
import { typeOf, type RuleContext, type ShapeRule } from '../../../graph/shapes/rule.js';
import { ROWS_PER_BLOCK, sumBlocks } from './blocked-sum.js';
import { CustomOp, DOMAIN, TRAINING_DOMAIN, type AttributeKinds, type Formals } from '../custom-op.js';

/** The values of the `reduction` attribute. */
export const Reduction = { none: 0, sum: 1, mean: 2, batch: 3, valid: 4 } as const;

/** A loss before its reduction. */
export interface Terms {
  values: Value;
  /** The shape of the unreduced loss. */
  shape: Value;
  /** What the `valid` reduction divides by, where the loss has it. */
  validCount?: Value;
  /** d loss / d x, in any shape, from a function that weighs anything shaped like `values` by d loss / d term. */
  gradient(weigh: (perTerm: Value) => Value): Value;
}

interface LossDefinition<I extends string, A extends AttributeKinds> {
  name: string;
  doc: string;
  /** Those after `x`. */
  inputs: Record<I, TensorType>;
  attributes: A;
  termDims(context: RuleContext): readonly Dim[] | undefined;
  terms(g: GraphBuilder, formals: Formals<I | 'x', A>): Terms;
}

export interface Loss<I extends string, A extends AttributeKinds> {
  forward: CustomOp<I | 'x', A & { reduction: 'int' }>;
  gradient: CustomOp<I | 'x' | 'dy', A & { reduction: 'int' }>;
}

function divisorOf(g: GraphBuilder, x: Value, terms: Terms, reduction: Value): Value {
  const batch = g.slice(g.ints([g.shape(x), 1]), [0], [1]);
  const choices = g.ints([
    1,
    1,
    g.size(terms.values),
    batch,
    ...(terms.validCount ? [terms.validCount] : []),
  ]);
  return g.max(
    g.cast(g.op('Gather', [choices, reduction], {}, { name: 'reduction_must_be_known' }), 'float32'),
    1,
  );
}

function reduced(g: GraphBuilder, terms: Terms, reduction: Value, divisor: Value): Value {
  // With no reduction, blocks of one are summed over no axes.
  const keepsTerms = g.ints([g.cast(g.equal(reduction, Reduction.none), 'int64')]);
  const blocks = sumBlocks(
    g,
    g.reshape(terms.values, [-1, 1]),
    g.gather(g.ints([ROWS_PER_BLOCK, 1]), keepsTerms),
  );
  const total = g.sum(blocks, g.slice(g.ints([0]), keepsTerms, [1]));
  const shape = g.slice(terms.shape, [0], g.mul(keepsTerms, g.size(terms.shape)));
  return g.reshape(g.div(total, divisor), shape);
}

/** Makes a loss op and its gradient op from the formula of the terms. */
export function defineLoss<I extends string, A extends AttributeKinds>(
  loss: LossDefinition<I, A>,
): Loss<I, A> {
  const float32: TensorType = { type: 'float32' };
  const inputs = { x: float32, ...loss.inputs };
  const attributes = { ...loss.attributes, reduction: 'int' as const };
  const shapes: ShapeRule = (context) => ({
    type: 'float32',
    dims: attribute(context.node, 'reduction', 'int') === Reduction.none ? loss.termDims(context) : [],
  });
  return {
    forward: new CustomOp({
      domain: DOMAIN,
      name: loss.name,
      doc: loss.doc,
      inputs,
      outputs: ['loss'],
      attributes,
      shapes,
      body(g, formals) {
        const terms = loss.terms(g, formals);
        return [reduced(g, terms, formals.reduction, divisorOf(g, formals.x, terms, formals.reduction))];
      },
    }),
    gradient: new CustomOp({
      domain: TRAINING_DOMAIN,
      name: `${loss.name}Grad`,
      doc: `The gradient of ${loss.name} with respect to x, and the loss itself.`,
      inputs: { dy: float32, ...inputs },
      outputs: ['dx', 'loss'],
      attributes,
      shapes: (context) =>
        [typeOf(context.inputs[1]), shapes({ ...context, inputs: context.inputs.slice(1) })].flat(),
      body(g, formals) {
        const { dy, x, reduction } = formals;
        const terms = loss.terms(g, formals);
        const divisor = divisorOf(g, x, terms, reduction);
        const factor = g.div(g.reshape(dy, [-1]), divisor);
        const dx = terms.gradient((perTerm) =>
          g.reshape(g.mul(g.reshape(perTerm, [-1]), factor), g.shape(perTerm)),
        );
        return [g.reshape(dx, g.shape(x)), reduced(g, terms, reduction, divisor)];
      },
    }),
  };
}
