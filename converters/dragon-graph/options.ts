import type { DataType } from '../../graph/tensor/data-type.js';

// The options of DragonGraph's methods: Dragon's arguments in camel case.

export interface Naming {
  /** The name of the operator and of its output. */
  name?: string;
}

/** One value for both axes, or `[height, width]`. */
export type Pair = number | readonly [number, number];

export type Reduction = 'NONE' | 'SUM' | 'MEAN' | 'BATCH_SIZE' | 'VALID';

export interface LayoutOptions extends Naming {
  dataFormat?: 'NCHW' | 'NHWC';
}

export interface AxisOptions extends Naming {
  axis?: number;
}

export interface WindowOptions extends LayoutOptions {
  /** Four values are `[top, left, bottom, right]`. */
  pads?: Pair | readonly [number, number, number, number];
  padding?: 'VALID' | 'SAME' | 'SAME_UPPER' | 'SAME_LOWER';
}

export interface DepthwiseConv2dOptions extends WindowOptions {
  numOutput: number;
  kernelShape?: Pair;
  strides?: Pair;
  dilations?: Pair;
}

export interface Conv2dOptions extends DepthwiseConv2dOptions {
  kernelShape: Pair;
  group?: number;
}

export interface ConvTranspose2dOptions extends Conv2dOptions {
  outputPadding?: readonly [number | string, number | string];
  outputShape?: readonly [number | string, number | string];
}

export interface Pool2dOptions extends WindowOptions {
  /** Needed unless `globalPooling` is set, as is `strides`. */
  kernelShape?: Pair;
  strides?: Pair;
  ceilMode?: boolean;
  mode?: 'MAX' | 'AVG';
  globalPooling?: boolean;
}

export interface RoiOptions extends Naming {
  poolH: number;
  poolW: number;
  spatialScale?: number;
}

export interface LrnOptions extends LayoutOptions {
  localSize?: number;
  alpha?: number;
  beta?: number;
  k?: number;
  mode?: 'ACROSS_CHANNELS' | 'WITHIN_CHANNEL';
}

export interface LocalResponseNormOptions extends Naming, Pick<LrnOptions, 'alpha' | 'beta' | 'k'> {
  size: number;
}

export interface ResizeOptions extends LayoutOptions {
  /** A string names a tensor that holds the size. */
  dsize?: readonly [number | string, number | string];
  shapeLike?: string;
  fy?: number;
  fx?: number;
}

export interface DropBlock2dOptions extends LayoutOptions {
  blockSize?: number;
  /** A string names a tensor that holds it. */
  keepProb?: number | string;
  alpha?: number;
  decrement?: number;
}

export interface NormOptions extends AxisOptions {
  eps?: number;
}

export interface BatchNormOptions extends NormOptions {
  /** The weight of the old running value. */
  momentum?: number;
  /** -1 follows the phase, 0 takes the statistics of the batch, and 1 the stored ones. */
  useStats?: -1 | 0 | 1;
}

export interface L2NormOptions extends NormOptions {
  numAxes?: number;
  mode?: 'SUM' | 'MEAN';
}

export interface SyncBatchNormOptions extends Naming {
  numFeatures: number;
  eps?: number;
  /** The weight of the new value, as in torch. */
  momentum?: number;
  affine?: boolean;
  trackRunningStats?: boolean;
  /** The ranks to synchronise over; the whole of the session's group by default. */
  processGroup?: readonly number[];
}

export interface LossOptions<R extends Reduction = Reduction> extends Naming {
  reduction?: R;
}

export type DistanceOptions = LossOptions<'SUM' | 'MEAN' | 'BATCH_SIZE'>;

export interface LabelLossOptions extends LossOptions, AxisOptions {
  ignoreLabels?: readonly number[];
}

export interface FocalLossOptions extends LossOptions, AxisOptions {
  alpha?: number;
  gamma?: number;
  negId?: number;
}

export interface CtcLossOptions extends Naming {
  blankFirst?: boolean;
  paddingMask?: number;
  useSoftmax?: boolean;
}

export interface ReduceOptions extends Naming {
  axes?: readonly number[];
  keepDims?: boolean;
}

export interface CastOptions extends Naming {
  dtype: DataType;
}
