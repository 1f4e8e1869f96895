import { InputError } from '../../graph/errors.js';
import { tensorOf } from '../../graph/tensor/tensor.js';
import { GlueOperators } from './glue.js';
import type * as Options from './options.js';

type Filtered = readonly [x: string, weights: string, bias?: string];
type Normalized = readonly [x: string, gamma: string, beta: string];
type Labelled = readonly [x: string, labels: string];
type Compared = readonly [x: string, targets?: string, inside?: string];

const WINDOW = { strides: 1, pads: 0, padding: 'VALID', dataFormat: 'NCHW' };
const CONVOLUTION = { ...WINDOW, dilations: 1 };
const NORM = { axis: -1, eps: 1e-5 };
const RESIZE = { fy: -1, fx: -1, dataFormat: 'NCHW' };
const LABEL_LOSS = { axis: 1, reduction: 'VALID' };
const FOCAL_LOSS = { ...LABEL_LOSS, alpha: 0.25, gamma: 2, negId: 0 };
const DISTANCE = { scale: 1, reduction: 'BATCH_SIZE' };

/** Dragon's files hold two values for each of these, and four pads. */
function withFullLists(options: Options.Pool2dOptions & { dilations?: Options.Pair }): object {
  const lists = { kernelShape: 2, strides: 2, dilations: 2, pads: 4 };
  const expanded = Object.entries(lists).map(([key, length]) => {
    const list = [options[key as keyof typeof lists] ?? []].flat();
    const repeats = list.length === 1 || list.length === 2 ? length / list.length : 1;
    return [key, list.length > 0 ? Array.from({ length: repeats }, () => list).flat() : undefined];
  });
  return { ...options, ...Object.fromEntries(expanded) };
}

/**
 * Builds a Dragon graph in code, for `convert` or to save as a GraphDef.
 * Tensors are their names: each method takes names and gives the name of its result.
 */
export class DragonGraph extends GlueOperators {
  conv2d(inputs: Filtered, options: Options.Conv2dOptions): string {
    return this.windowed('Conv2d', inputs, { ...CONVOLUTION, group: 1 }, options);
  }

  depthwiseConv2d(inputs: Filtered, options: Options.DepthwiseConv2dOptions): string {
    return this.windowed('DepthwiseConv2d', inputs, { ...CONVOLUTION, kernelShape: 3 }, options);
  }

  convTranspose2d(inputs: Filtered, options: Options.ConvTranspose2dOptions): string {
    // Dragon heeds a size only under a SAME mode.
    const sized = (options.outputPadding || options.outputShape) && !options.padding?.startsWith('SAME');
    return this.windowed(
      'ConvTranspose2d',
      inputs,
      { ...CONVOLUTION, group: 1 },
      sized ? { ...options, padding: 'SAME_LOWER' } : options,
    );
  }

  pool2d(x: string, options: Options.Pool2dOptions): string {
    if (!options.globalPooling && (options.kernelShape === undefined || options.strides === undefined)) {
      throw new InputError('Pool2d needs kernelShape and strides, unless globalPooling is set.');
    }
    const defaults = { ...WINDOW, kernelShape: 1, ceilMode: true, mode: 'MAX', globalPooling: false };
    return this.windowed('Pool2d', [x], defaults, options);
  }

  roiPool(inputs: readonly [x: string, rois: string], options: Options.RoiOptions): string {
    return this.record('ROIPool', inputs, { spatialScale: 1 }, options);
  }

  roiAlign(
    inputs: readonly [x: string, rois: string],
    options: Options.RoiOptions & { samplingRatio?: number },
  ): string {
    return this.record('ROIAlign', inputs, { spatialScale: 1, samplingRatio: 2 }, options);
  }

  lrn(x: string, options?: Options.LrnOptions): string {
    const defaults = {
      localSize: 5,
      alpha: 1e-4,
      beta: 0.75,
      k: 2,
      mode: 'ACROSS_CHANNELS',
      dataFormat: 'NCHW',
    };
    return this.record('LRN', [x], defaults, options);
  }

  /** The torch-style module. */
  localResponseNorm(x: string, { size, k = 1, ...options }: Options.LocalResponseNormOptions): string {
    if (size === undefined) throw new InputError('LocalResponseNorm needs a size.');
    return this.lrn(x, { ...options, localSize: size, k });
  }

  nnResize(x: string, options: Options.ResizeOptions): string {
    return this.record('NNResize', [x], RESIZE, options);
  }

  bilinearResize(x: string, options: Options.ResizeOptions): string {
    return this.record('BilinearResize', [x], RESIZE, options);
  }

  biasAdd(inputs: readonly [x: string, bias: string], options?: Options.LayoutOptions): string {
    return this.record('BiasAdd', inputs, { dataFormat: 'NCHW' }, options);
  }

  dropBlock2d(x: string, { keepProb = 0.9, ...options }: Options.DropBlock2dOptions = {}): string {
    const keep = typeof keepProb === 'string' ? { keepProbDesc: keepProb } : { keepProb };
    return this.record(
      'DropBlock2d',
      [x],
      { blockSize: 7, ...keep, alpha: 1, decrement: 0, dataFormat: 'NCHW' },
      options,
    );
  }

  batchNorm(
    inputs: readonly [x: string, mean: string, variance: string, gamma: string, beta: string],
    options?: Options.BatchNormOptions,
  ): string {
    return this.record('BatchNorm', inputs, { ...NORM, momentum: 0.9, useStats: -1 }, options);
  }

  /** The torch-style module. It makes its own `NAME.weight`, `.bias`, `.running_mean` and `.running_var`. */
  syncBatchNorm(x: string, options: Options.SyncBatchNormOptions): string {
    const {
      numFeatures,
      eps = 1e-5,
      momentum = 0.1,
      affine = true,
      trackRunningStats = true,
      processGroup,
      ...naming
    } = options;
    if (!Number.isSafeInteger(numFeatures) || numFeatures < 1) {
      throw new InputError(`SyncBatchNorm needs numFeatures, a whole number from 1, not ${numFeatures}.`);
    }
    const stem = naming.name ?? this.freshName('sync_batch_norm');
    const own = (wanted: boolean, suffix: string, value: number): string =>
      wanted
        ? this.weight(
            `${stem}.${suffix}`,
            tensorOf('float32', [numFeatures], new Array(numFeatures).fill(value)),
          )
        : '';
    const inputs = [
      x,
      own(affine, 'weight', 1),
      own(affine, 'bias', 0),
      own(trackRunningStats, 'running_mean', 0),
      own(trackRunningStats, 'running_var', 1),
    ];
    const args = {
      axis: 1,
      momentum: 1 - momentum,
      epsilon: eps,
      useStats: trackRunningStats ? -1 : 0,
      ranks: processGroup,
    };
    return this.record('SyncBatchNorm', inputs, args, naming);
  }

  groupNorm(inputs: Normalized, options?: Options.NormOptions & { group?: number }): string {
    return this.record('GroupNorm', inputs, { group: 32, ...NORM }, options);
  }

  layerNorm(inputs: Normalized, options?: Options.NormOptions): string {
    return this.groupNorm(inputs, { ...options, group: 1 });
  }

  instanceNorm(inputs: Normalized, options?: Options.NormOptions): string {
    return this.groupNorm(inputs, { ...options, group: 0 });
  }

  l2Norm(x: string, options?: Options.L2NormOptions): string {
    return this.record('L2Norm', [x], { axis: 0, numAxes: -1, eps: 1e-5, mode: 'SUM' }, options);
  }

  nllLoss(inputs: Labelled, options?: Options.LabelLossOptions): string {
    return this.record('NLLLoss', inputs, LABEL_LOSS, options);
  }

  sparseSoftmaxCrossEntropy(inputs: Labelled, options?: Options.LabelLossOptions): string {
    return this.record('SparseSoftmaxCrossEntropy', inputs, LABEL_LOSS, options);
  }

  sigmoidCrossEntropy(inputs: Labelled, options?: Options.LossOptions): string {
    return this.record('SigmoidCrossEntropy', inputs, { reduction: 'VALID' }, options);
  }

  softmaxCrossEntropy(
    inputs: Labelled,
    options?: Options.LossOptions<Exclude<Options.Reduction, 'VALID'>> & Options.AxisOptions,
  ): string {
    return this.record('SoftmaxCrossEntropy', inputs, { axis: 1, reduction: 'MEAN' }, options);
  }

  smoothL1Loss(
    inputs: readonly [x: string, targets: string, inside?: string, outside?: string],
    options?: Options.DistanceOptions & { beta?: number },
  ): string {
    return this.record('SmoothL1Loss', inputs, { beta: 1, reduction: 'BATCH_SIZE' }, options);
  }

  l1Loss(inputs: Compared, options?: Options.DistanceOptions & { scale?: number }): string {
    return this.record('L1Loss', inputs, DISTANCE, options);
  }

  l2Loss(inputs: Compared, options?: Options.DistanceOptions & { scale?: number }): string {
    return this.record('L2Loss', inputs, DISTANCE, options);
  }

  sigmoidFocalLoss(inputs: Labelled, options?: Options.FocalLossOptions): string {
    return this.record('SigmoidFocalLoss', inputs, FOCAL_LOSS, options);
  }

  softmaxFocalLoss(inputs: Labelled, options?: Options.FocalLossOptions & Options.LabelLossOptions): string {
    return this.record('SoftmaxFocalLoss', inputs, FOCAL_LOSS, options);
  }

  ctcLoss([x, labels]: Labelled, { useSoftmax = true, ...options }: Options.CtcLossOptions = {}): string {
    const probabilities = useSoftmax ? this.softmax(x, { axis: 2 }) : x;
    return this.record(
      'CTCLoss',
      [probabilities, labels],
      { blankFirst: true, paddingMask: -1, useSoftmax },
      options,
    );
  }

  private windowed(
    type: string,
    inputs: Filtered | [string],
    defaults: object,
    options: Options.Pool2dOptions,
  ): string {
    return this.record(type, inputs, { ...withFullLists(defaults) }, withFullLists(options));
  }
}
