import { attribute } from '../../../graph/attributes.js';
import type { Node } from '../../../graph/model.js';
import { standardShapeRules } from '../../../graph/shapes/index.js';
import type { Dialect, Operator } from '../../network/operator.js';
import { words } from '../words.js';
import { argumentsOf, dragonTypeOf, operatorOf, type Export, type Translation } from './export.js';
import type { Arguments } from './guesses.js';
import { LOST_SHAPES } from './lost-shapes.js';
import { LOST_VALUES } from './lost-values.js';

/** ONNX has operators of these names too, but Dragon had no exporter for them and wrote its own. */
const SHARED_NAMES: Record<Dialect, Set<string>> = {
  2019: words('Clip Dropout Elu LRN NonZero OneHot Pad Pow PRelu Slice Squeeze Tile Where'),
  2024: words(`
    Col2Im Elu Gelu HardSwish LRN NonMaxSuppression NonZero PRelu Range ReduceL1 ReduceL2 RNN SoftmaxCrossEntropyLoss Where`),
};

/** The standard operators in Dragon's exports for which we infer no shapes. */
const OTHER_STANDARD_NAMES = words(`
  EyeLike Multinomial RandomNormal RandomNormalLike RandomUniform RandomUniformLike Scatter Upsample`);

/** The operator inside an ATen node of Dragon's. */
export function atenOperator(node: Node): Operator | undefined {
  const type = dragonTypeOf(node);
  return type === node.opType ? undefined : operatorOf(node, type, argumentsOf(node, 'op_type'));
}

/** An operator that went out under its own name, with no arguments. */
export function bareOperator(node: Node, dialect?: Dialect): Operator | undefined {
  const isShared =
    dialect && SHARED_NAMES[dialect].has(node.opType) && Object.keys(node.attributes).length === 0;
  const isOnnx =
    node.domain !== '' ||
    Object.hasOwn(standardShapeRules, node.opType) ||
    OTHER_STANDARD_NAMES.has(node.opType);
  return isShared || !isOnnx ? operatorOf(node, node.opType, argumentsOf(node)) : undefined;
}

function windowArguments(node: Node): Arguments {
  const padding = attribute(node, 'auto_pad', 'string', 'NOTSET');
  return { ...argumentsOf(node, 'auto_pad'), padding: padding === 'NOTSET' ? 'VALID' : padding };
}

/** `auto_pad` holds Dragon's own modes, which ONNX lacks or reads the other way round. */
function convolution(node: Node, { clues }: Export): Operator | undefined {
  if (!node.attributes.auto_pad) return undefined;
  return operatorOf(node, clues.dialect === '2019' ? `${node.opType}2d` : node.opType, windowArguments(node));
}

/** Dragon's average counts the padding, and ONNX's does not. */
function pooling(node: Node, { clues, guess }: Export): Operator {
  const mode = node.opType === 'MaxPool' ? 'MAX' : 'AVG';
  const args = { ceil_mode: 0, ...windowArguments(node), mode };
  if (clues.dialect === '2024') return operatorOf(node, 'Pool', args);
  const doubt =
    'the export lost ceil_mode and global_pooling, and on Python 3 the mode; the node is taken as written';
  const lost = guess(node.opType, { ceil_mode: args.ceil_mode, global_pooling: 0, mode }, doubt, {
    ceil_mode: 1,
  });
  return operatorOf(node, 'Pool2d', { ...args, ...lost });
}

/** ONNX nodes which, from Dragon's exporters, stand for Dragon's operator and not for ONNX's. */
export const TRANSLATIONS = new Map<string, Translation>([
  ['Conv', convolution],
  ['ConvTranspose', convolution],
  ['MaxPool', pooling],
  ['AveragePool', pooling],
  // Dragon's works along one axis; ONNX's of those opsets makes a matrix first.
  ['Softmax', (node) => operatorOf(node, 'Softmax', argumentsOf(node))],
  ...LOST_VALUES,
  ...LOST_SHAPES,
]);
