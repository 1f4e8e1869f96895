import { InputError, quote } from '../../../graph/errors.js';
import type { Dialect, Operator } from '../../network/operator.js';
import { words } from '../words.js';

export const DIALECTS: readonly Dialect[] = ['2019', '2024'];

/** Operator types and argument names that only one release writes. */
const MARKS: Record<Dialect, { types: Set<string>; args: Set<string> }> = {
  2019: {
    types: words(`
      Accumulate Arange ArgReduce BilinearResize Compare Conv2d ConvTranspose2d Copy Crop
      DepthwiseConv2d Dot DropBlock2d Eltwise ExpandDims FullyConnected GradientGenerate GramMatrix ImageData
      IndexSelect L2Norm MaskedSelect Matmul NNResize Pool2d Proposal RAdd RDiv RMul ROIAlign ROIPool RSub
      Reduce SElu SigmoidCrossEntropy SoftmaxCrossEntropy SoftmaxFocalLoss SparseSoftmaxCrossEntropy`),
    args: words(`
      blank_first channel_shared eps ignore_labels k keep_axes keep_dims local_size multiples neg_id num_axes
      pad_l pad_r power prob shape_like shift slice_points slope`),
  },
  2024: {
    types: words(`
      Abs And ArgMax ArgMin Atan2 BooleanMask Ceil ChannelNorm Conv ConvTranspose Cos CumMax CumMin CumSum DenseDecoder DepthToSpace
      DepthwiseConv DropBlock Equal Expand Eye Floor Gather GatherElements Gelu Gemm GradientFill GradientStop
      Greater GreaterEqual HardSigmoid HardSwish Identity Im2Col IsFinite IsInf IsNaN LayerNorm Less LessEqual
      LogSoftmax LpNorm MatMul Neg Not NotEqual Or Pool Range Reciprocal ReduceL1 ReduceL2 ReduceMax ReduceMean
      ReduceMin ReduceSum ReduceVar Resize RetinaNetDecoder Reverse RNN RPNDecoder RoiAlign RoiPool Roll Round Rsqrt ScatterAdd ScatterElements
      Selu SigmoidCrossEntropyLoss Sign Silu Sin SoftmaxCrossEntropyLoss Sort SpaceToDepth Split
      TopK Trilu Unique Unsqueeze Xor`),
    args: words('bias cache_key end_axis epsilon ignore_index keepdims max_value ratio size start_index'),
  },
};

/** Operators in both releases that use an argument or an input which only the later one gave them. */
const LATER_USES = new Map<string, (operator: Operator) => boolean>([
  ['Affine', ({ args }) => args.has('axes')],
  ['Pad', ({ args }) => args.has('pads')],
  ['Pow', ({ inputs }) => inputs.length === 2],
  ['Relu', ({ args }) => args.has('alpha')],
  ['Slice', ({ args }) => args.has('starts') || args.has('sizes')],
  ['Squeeze', ({ args }) => args.has('axes')],
  ['Tile', ({ args }) => args.has('repeats')],
]);

/** Operators in both releases whose results differ, unless the argument `settledBy` is given. */
const DIFFERENCES = new Map<string, { what: string; settledBy?: string }>([
  ['BatchNorm', { what: 'the order of its inputs' }],
  ['L1Loss', { what: 'its default reduction', settledBy: 'reduction' }],
  ['L2Loss', { what: 'its factor of one half' }],
  ['LRN', { what: 'its default bias' }],
  ['SigmoidFocalLoss', { what: 'the label of its first class' }],
  ['SmoothL1Loss', { what: 'its default reduction', settledBy: 'reduction' }],
  ['Softmax', { what: 'its default axis', settledBy: 'axis' }],
]);

function isMarked(operator: Operator, dialect: Dialect): boolean {
  // It has 2024's arguments in the graphs of either release that DragonGraph writes.
  if (operator.type === 'SyncBatchNorm') return false;
  const { types, args } = MARKS[dialect];
  if (types.has(operator.type) || [...operator.args.keys()].some((name) => args.has(name))) return true;
  if (dialect === '2024') return LATER_USES.get(operator.type)?.(operator) ?? false;
  return operator.inputs.includes('NULL') || (operator.type === 'Affine' && operator.args.has('axis'));
}

/** The one release that could have written the operator, if it shows. */
export function markedDialect(operator: Operator): Dialect | undefined {
  const [first, second] = DIALECTS.filter((dialect) => isMarked(operator, dialect));
  return second ? undefined : first;
}

/** For a file whose own fields do not tell. Asks only where the answer would change the result. */
export function dialectOfOperators(operators: readonly Operator[]): Dialect {
  const [early, late] = DIALECTS.map((dialect) => operators.filter((op) => isMarked(op, dialect)).length);
  if (early > 0 === late > 0) operators.forEach(refuseIfAmbiguous);
  return late > early ? '2024' : '2019';
}

function refuseIfAmbiguous({ name, type, args }: Operator): void {
  const difference = DIFFERENCES.get(type);
  if (!difference || (difference.settledBy && args.has(difference.settledBy))) return;
  throw new InputError(
    `The graph does not show which Dragon wrote it, and ${type} ${quote(name)} depends on that for ` +
      `${difference.what}. Pass --dialect 2019 or --dialect 2024 (the 'dialect' option of convert).`,
  );
}
