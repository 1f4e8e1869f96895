// Cuts regions out of feature maps.
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Pooling } from '../../../graph/metadata/detector-training.js';
import type { Value } from '../../../graph/model.js';
import { columns, withoutInvertedBoxes } from './boxes.js';
import { indicesWhere } from './selection.js';
import { membersOf, scalesOf } from './pyramid.js';

const [CANONICAL_LEVEL, CANONICAL_SIDE] = [4, 224];
/** A box there pools zeros at no cost, and takes no gradient. */
const OUTSIDE = -1e4;

export function poolRegions(
  g: GraphBuilder,
  x: Value,
  images: Value,
  boxes: Value,
  pooler: Pooling['pooler'],
  {
    size,
    spatial_scale,
    sampling_ratio = 0,
  }: { size: number[]; spatial_scale: number; sampling_ratio?: number },
): Value {
  if (pooler === 'RoIPool')
    return g.op('MaxRoiPool', [x, g.concat([images, boxes], 1)], { pooled_shape: size, spatial_scale });
  const aligned = pooler === 'RoIAlignV2';
  // onnxruntime fails on a box that is inside out, where Dragon takes no samples.
  const sound = aligned && sampling_ratio <= 0 ? withoutInvertedBoxes(g, boxes) : boxes;
  return g.op('RoiAlign', [x, sound, g.cast(g.squeeze(images, [1]), 'int64')], {
    output_height: size[0],
    output_width: size[1],
    sampling_ratio: Math.max(sampling_ratio, 0),
    spatial_scale,
    coordinate_transformation_mode: aligned ? 'half_pixel' : 'output_half_pixel',
  });
}

/** Maps from fine to coarse. Each region is pooled from the one that suits its size. */
export class PyramidPooler {
  constructor(
    private readonly g: GraphBuilder,
    private readonly maps: readonly Value[],
    private readonly minLevel: number,
    private readonly pooling: Pooling,
  ) {}

  /** Parts `[R, 5]` regions among the levels, and gives the results in their order. */
  pool(rois: Value): Value {
    const { g } = this;
    if (this.maps.length === 1) return this.poolAt(0, rois);
    const members = this.membersAmong(rois).map((own) => indicesWhere(g, own));
    const pooled = g.concat(
      members.map((own, i) => this.poolAt(i, g.gather(rois, own))),
      0,
    );
    const [, places] = g.ops(
      'TopK',
      [g.concat(members, 0), g.dim(rois, 0)],
      { largest: false },
      { outputs: 2 },
    );
    return g.gather(pooled, places);
  }

  /** The same through shapes that do not depend on the boxes, so that a GPU can replay one recording. */
  poolInFixedShapes(rois: Value): Value {
    const { g } = this;
    if (this.maps.length === 1) return this.poolAt(0, rois);
    return this.membersAmong(rois)
      .map((own, i) => this.poolAt(i, g.where(g.unsqueeze(own, [1]), rois, OUTSIDE)))
      .reduce((a, b) => g.add(a, b));
  }

  private membersAmong(rois: Value): Value[] {
    const { g, maps, minLevel } = this;
    const pyramid = { minLevel, maxLevel: minLevel + maps.length - 1, canonicalLevel: CANONICAL_LEVEL };
    return membersOf(g, scalesOf(g, rois, CANONICAL_SIDE), pyramid);
  }

  private poolAt(index: number, rois: Value): Value {
    const { g } = this;
    const { pooler, resolution, samplingRatio } = this.pooling;
    return poolRegions(g, this.maps[index], g.relu(columns(g, rois, 0)), columns(g, rois, 1, 5), pooler, {
      size: [resolution, resolution],
      sampling_ratio: samplingRatio,
      spatial_scale: 2 ** -(this.minLevel + index),
    });
  }
}

/** `[n, places, cells]`: the bilinear weight of each cell of a row at `[n, places]` shares of its length. */
function bilinearWeights(g: GraphBuilder, shares: Value, cells: Value): Value {
  const at = g.sub(g.mul(shares, g.cast(cells, 'float32')), 0.5);
  const nearness = g.sub(1, g.abs(g.sub(g.unsqueeze(at, [2]), g.cast(g.iota(cells), 'float32'))));
  // Where a box has no extent, this also turns NaN into 0.
  return g.where(g.greater(nearness, 0), nearness, 0);
}

/** Samples `[n, rows, columns]` squares at the shares that `sharesAlong` gives for the axes x (0) and y (1). */
export function resampleSquares(g: GraphBuilder, squares: Value, sharesAlong: (axis: 0 | 1) => Value): Value {
  const down = bilinearWeights(g, sharesAlong(1), g.dim(squares, 1));
  const across = g.transpose(bilinearWeights(g, sharesAlong(0), g.dim(squares, 2)), [0, 2, 1]);
  return g.op('MatMul', [g.op('MatMul', [down, squares]), across]);
}
