import { attribute, describeNode } from '../../../graph/attributes.js';
import { InputError, quote } from '../../../graph/errors.js';
import type { Dim, Node } from '../../../graph/model.js';
import { standardShapeRules } from '../../../graph/shapes/index.js';
import type { ArgumentValue, Dialect, Operator } from '../../network/operator.js';
import { words } from '../words.js';

/** What a translation may ask about the node's surroundings. */
export interface Export {
  dialect: Dialect;
  dimsOf(tensor: string): readonly Dim[] | undefined;
  warn(message: string): void;
}

type Translation = (node: Node, context: Export) => Operator | undefined;

/** ONNX has operators of these names too, but Dragon had no exporter for them and wrote its own. */
const SHARED_NAMES: Record<Dialect, Set<string>> = {
  2019: words('Clip Dropout Elu LRN NonZero OneHot Pad Pow PRelu Slice Squeeze Tile Where'),
  2024: words(`
    Elu Gelu HardSwish LRN NonZero PRelu Range ReduceL1 ReduceL2 SoftmaxCrossEntropyLoss Where`),
};

/** The standard operators in Dragon's exports for which we infer no shapes. */
const OTHER_STANDARD_NAMES = words(`
  EyeLike Multinomial RandomNormal RandomNormalLike RandomUniform RandomUniformLike Scatter Upsample`);

function argumentsOf(node: Node, ...dropped: string[]): Map<string, ArgumentValue> {
  const kept = Object.entries(node.attributes).filter(([name]) => !dropped.includes(name));
  return new Map(
    kept.map(([name, found]) => {
      if (found.kind !== 'tensor' && found.kind !== 'graph') return [name, found.value];
      throw new InputError(`${describeNode(node)}: ${quote(name)} is not a number, a string or a list.`);
    }),
  );
}

function operatorOf(node: Node, type: string, args: Iterable<[string, ArgumentValue]> = []): Operator {
  const { name, inputs, outputs } = node;
  return { name: name || (outputs[0] ?? type), type, inputs, outputs, args: new Map(args) };
}

/** The operator inside an ATen node of Dragon's. PyTorch's have no `op_type`. */
export function atenOperator(node: Node): Operator | undefined {
  const type = node.opType === 'ATen' && attribute(node, 'op_type', 'string');
  return type ? operatorOf(node, type, argumentsOf(node, 'op_type')) : undefined;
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

/** The exporter left out the axis. The length of the scale shows it, unless both candidates fit. */
export function restoreChannelAxis({ type, inputs, args }: Operator, { dimsOf, warn }: Export): void {
  if (type !== 'GroupNorm' || args.has('axis')) return;
  const [dims = [], [channels] = []] = inputs.map(dimsOf);
  const [first, last] = [dims[1] === channels, dims.at(-1) === channels];
  if (first === last && dims.length > 2)
    warn('the export does not say where its channels are; axis 1 is assumed');
  args.set('axis', last && !first ? -1 : 1);
}

function windowArguments(node: Node): Map<string, ArgumentValue> {
  const args = argumentsOf(node, 'auto_pad');
  const padding = attribute(node, 'auto_pad', 'string', 'NOTSET');
  return args.set('padding', padding === 'NOTSET' ? 'VALID' : padding);
}

/** `auto_pad` holds Dragon's own modes, which ONNX lacks or reads the other way round. */
function convolution(node: Node, { dialect }: Export): Operator | undefined {
  if (!node.attributes.auto_pad) return undefined;
  return operatorOf(node, dialect === '2019' ? `${node.opType}2d` : node.opType, windowArguments(node));
}

/** Dragon's average counts the padding, and ONNX's does not. */
function pooling(node: Node, { dialect, warn }: Export): Operator {
  const args = windowArguments(node).set('mode', node.opType === 'MaxPool' ? 'MAX' : 'AVG');
  if (dialect === '2019') {
    warn(
      'this exporter lost ceil_mode and global_pooling, and on Python 3 the mode; the node is taken as written',
    );
  }
  args.set('ceil_mode', args.get('ceil_mode') ?? 0);
  return operatorOf(node, dialect === '2019' ? 'Pool2d' : 'Pool', args);
}

/** Dragon's takes inputs of any rank. The 2024 exporter lost `transB`, which the shapes may show. */
function gemm(node: Node, { dialect, dimsOf, warn }: Export): Operator {
  const [a = [], b = []] = node.inputs.map(dimsOf);
  const transB = attribute(node, 'transB', 'int');
  if (dialect === '2019') {
    const num_output = Number(b[transB === 0 ? 1 : 0] ?? 0);
    return operatorOf(node, 'FullyConnected', Object.entries({ transW: transB ?? 1, num_output }));
  }
  const args = argumentsOf(node, 'broadcast');
  if (transB === undefined && b[0] === b[1]) {
    warn('the export does not say whether its square weight is transposed; it is assumed not to be');
  }
  return operatorOf(
    node,
    'Gemm',
    args.set('transB', transB ?? Number(a.at(-1) !== b[0] && a.at(-1) === b[1])),
  );
}

/** The exporter kept the batch column in the boxes, added indices of zero, and lost `aligned`. */
function roiAlign(node: Node, { dimsOf, warn }: Export): Operator | undefined {
  if (dimsOf(node.inputs[1])?.[1] !== 5) return undefined;
  warn("the export lost 'aligned', which is assumed to be off");
  const args = argumentsOf(node, 'output_height', 'output_width')
    .set('pooled_h', attribute(node, 'output_height', 'int', 1))
    .set('pooled_w', attribute(node, 'output_width', 'int', 1));
  return { ...operatorOf(node, 'RoiAlign', args), inputs: node.inputs.slice(0, 2) };
}

/** Dragon's work along one axis and keep the others; ONNX's of those opsets make a matrix first. */
function sameArguments(node: Node): Operator {
  return operatorOf(node, node.opType, argumentsOf(node));
}

/** ONNX nodes which, from Dragon's exporters, stand for Dragon's operator and not for ONNX's. */
export const TRANSLATIONS = new Map<string, Translation>([
  ['Conv', convolution],
  ['ConvTranspose', convolution],
  ['MaxPool', pooling],
  ['AveragePool', pooling],
  ['Gemm', gemm],
  ['RoiAlign', roiAlign],
  ['Softmax', sameArguments],
  ['Flatten', sameArguments],
]);
