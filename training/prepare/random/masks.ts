// Drop-path, stochastic depth and a dropout written by hand all multiply by a random mask of 0 and 1. In the test
// phase the mask gives way to its mean, the chance of keeping, which cancels where the model divides by it.
// Other random numbers, such as a variational autoencoder's noise, are part of the result and stay.
import { drawnType } from '../../../custom-ops/definitions/random.js';
import { attribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Graph, Node, Value } from '../../../graph/model.js';
import { rule, type Match, type Rule } from '../../../graph/rewrite/rule.js';
import { isFloat } from '../../../graph/tensor/data-type.js';
import { traceBackThrough, readersIn, usesOf, VIEWS } from '../tracing.js';

const SPREADING = [...VIEWS, 'Expand'];
const COMPARISONS = 'Less LessOrEqual Greater GreaterOrEqual';

/** The value, if it is the same for any data. */
function fixedValue(g: GraphBuilder, tensor: string): Value | undefined {
  const isFixed = (name: string): boolean => {
    const node = g.producerOf(name);
    if (!node) return g.constantOf(g.value(name)) !== undefined;
    if (node.opType === 'Constant' || node.opType === 'ConstantOfShape') return true;
    if (SPREADING.includes(node.opType)) return isFixed(node.inputs[0]);
    return ['Add', 'Sub', 'Mul', 'Div'].includes(node.opType) && node.inputs.every(isFixed);
  };
  return isFixed(tensor) ? g.cast(g.value(tensor), 'float32') : undefined;
}

/** Of a node on a draw from [0, 1) and a fixed number: that number, and the side on which the draw stands. */
function drawAndNumber(g: GraphBuilder, { inputs }: Node): { number: Value; side: number } | undefined {
  const side = inputs.findIndex((name) => {
    const draw = g.producerOf(traceBackThrough(g, name, SPREADING));
    if (!draw?.opType.startsWith('RandomUniform')) return false;
    return attribute(draw, 'low', 'float', 0) === 0 && attribute(draw, 'high', 'float', 1) === 1;
  });
  const number = side < 0 ? undefined : fixedValue(g, inputs[1 - side]);
  return number && { number, side };
}

/** The chance that an element of the mask is 1. Undefined for a tensor that is no random mask. */
function chanceOf(g: GraphBuilder, node: Node | undefined): Value | undefined {
  if (!node) return undefined;
  const { opType, inputs } = node;
  const source = g.producerOf(inputs[0]);
  if (SPREADING.includes(opType)) {
    const chance = chanceOf(g, source);
    return chance?.dims?.length === 0 || opType === 'Cast' || opType === 'Identity' ? chance : undefined;
  }
  if (opType === 'Bernoulli') return fixedValue(g, inputs[0]);
  if (opType === 'Floor') return source?.opType === 'Add' ? drawAndNumber(g, source)?.number : undefined;
  if (opType === 'Not') {
    const chance = chanceOf(g, source);
    return chance && g.sub(1, chance);
  }
  const compared = COMPARISONS.split(' ').includes(opType) ? drawAndNumber(g, node) : undefined;
  if (!compared) return undefined;
  return opType.startsWith('Less') === (compared.side === 0) ? compared.number : g.sub(1, compared.number);
}

/** Without a mode, a Dropout is off. */
export function isSwitchableDropout({ opType, inputs }: Node): boolean {
  return opType === 'Dropout' && Boolean(inputs[2]);
}

/** The test phase of the random masks in `graph`. */
export function maskRules(graph: Graph): Rule[] {
  const readers = readersIn(graph);
  const mean = ({ g, node, inputs }: Match): Value | undefined => {
    const type =
      node.opType === 'Floor'
        ? inputs[0].type
        : drawnType(node, inputs[0], node.opType === 'Cast' ? 'to' : 'dtype');
    const uses = usesOf(readers, node.outputs[0], [...SPREADING, 'Div']);
    const isFactor = isFloat(type) && uses.length > 0 && uses.every((use) => use.node.opType === 'Mul');
    const chance = isFactor ? chanceOf(g, node) : undefined;
    if (!chance) return undefined;
    // The mask's shape matters only where it is rearranged before it is broadcast.
    const isRearranged = usesOf(readers, node.outputs[0], ['Identity', 'Cast', 'Div']).some(
      (use) => use.node.opType !== 'Mul',
    );
    return g.cast(isRearranged ? g.expand(chance, g.shape(inputs[0])) : chance, type);
  };
  return [
    rule('Dropout', ({ node, inputs: [x], emit }) =>
      isSwitchableDropout(node) ? emit('Dropout', [x]) : undefined,
    ),
    rule('Floor Bernoulli Cast', mean),
    rule('Where', ({ g, inputs: [mask, kept, dropped] }) => {
      const isDrop = isFloat(kept.type) && [kept, dropped].some(({ name }) => isZero(g, name));
      const chance = isDrop ? chanceOf(g, g.producerOf(mask.name)) : undefined;
      const share = chance && g.cast(chance, kept.type);
      return share && g.add(g.mul(kept, share), g.mul(dropped, g.sub(1, share)));
    }),
  ];
}

function isZero(g: GraphBuilder, tensor: string): boolean {
  const source = traceBackThrough(g, tensor, SPREADING);
  const node = g.producerOf(source);
  if (node?.opType !== 'ConstantOfShape') return g.scalarOf(source) === 0;
  return !attribute(node, 'value', 'tensor')?.data[0];
}
