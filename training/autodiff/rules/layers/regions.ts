import { roiPoolGrad } from '../../../../custom-ops/definitions/index.js';
import { attribute, requiredAttribute } from '../../../../graph/attributes.js';
import type { Value } from '../../../../graph/model.js';
import { isStatic, range, unknownDims } from '../../../../graph/shapes/dims.js';
import { repeat } from '../../../../graph/subgraphs.js';
import { elementCount } from '../../../../graph/tensor/tensor.js';
import { NoGradient, type GradientContext, type GradientRule, type GradientRules } from '../../rule.js';
import { widened } from '../../shaping.js';
import { oneHot } from '../../transposes/scatter.js';

/** Up to this many pixels in all maps, products over the whole of them cost no more than those over tiles. */
const MOST_DENSE_PIXELS = 4096;
/** Stands for an open batch size in that count. */
const USUAL_BATCH = 8;

/** The side of the squares of the map whose gradients RoiAlign takes one at a time. Found by timing. */
const TILE = 16;

/** How the bins of all boxes weigh the rows, or the columns, of each tile. */
interface TileWeights {
  /** An int64 list of one. */
  tiles: Value;
  /** `[tiles, rois, bins, TILE]` */
  weights: Value;
  /** `[tiles, rois, bins]`: above 0 where the bin reads the tile. */
  byBin: Value;
  /** `[tiles, rois]`: likewise. */
  byBox: Value;
}

/**
 * `[rois, length, bins]`: the weight of each row (axis 2) or column (axis 3) of the map, and zeros beyond it.
 * RoiAlign is linear, and acts on each axis by itself. Applied to an identity matrix it gives its own weights, so
 * the gradient follows the forward node without restating its rounding.
 */
function roiWeights({ g, node, inputs: [x, boxes], y }: GradientContext, axis: 2 | 3, length: Value): Value {
  const alongRows = axis === 2;
  // Across the other axis the map is one pixel wide, and every box is moved inside that pixel.
  const inside = 0.5 / attribute(node, 'spatial_scale', 'float', 1);
  const kept = g.vector(alongRows ? [0, 1, 0, 1] : [1, 0, 1, 0], boxes.type);
  const moved = g.add(
    g.mul(boxes, kept),
    g.vector(alongRows ? [0, 0, inside, 0] : [0, 0, 0, inside], boxes.type),
  );
  const lines = g.unsqueeze(oneHot(g, g.iota(length), g.dim(x, axis), x.type), [0, alongRows ? 3 : 2]);
  const attributes = { ...node.attributes, [alongRows ? 'output_width' : 'output_height']: 1 };
  const pooled = g.op('RoiAlign', [lines, moved, g.filled(g.dim(y, 0), 0, 'int64')], attributes);
  return g.squeeze(pooled, [alongRows ? 3 : 2]);
}

/** Two matrix products over the whole maps, which a GPU runs without a pause. */
function overWholeMaps(context: GradientContext): Value {
  const {
    g,
    inputs: [x, , images],
    dy,
  } = context;
  const [batch, channels, height, width] = range(0, 4).map((axis) => g.dim(x, axis));
  const weights = (axis: 2 | 3): Value => g.transpose(roiWeights(context, axis, g.dim(x, axis)), [0, 2, 1]);
  const matrix = (value: Value): Value => g.op('Flatten', [value], { axis: 2 });
  const columns = g.op('MatMul', [g.transpose(dy, [0, 2, 1, 3]), g.unsqueeze(weights(3), [1])]);
  const ownImage = g.unsqueeze(oneHot(g, images, batch, x.type), [1, 3]);
  const rows = g.mul(g.unsqueeze(weights(2), [2]), ownImage);
  const sums = g.op('Gemm', [matrix(rows), matrix(columns)], { transA: 1 });
  return g.transpose(g.reshape(sums, [batch, height, channels, width]), [0, 2, 1, 3]);
}

function tileWeights(context: GradientContext, axis: 2 | 3): TileWeights {
  const {
    g,
    inputs: [x],
    y,
  } = context;
  const tiles = g.ints(g.div(g.add(g.dim(x, axis), TILE - 1), TILE));
  const whole = widened(g, roiWeights(context, axis, g.mul(tiles, TILE)));
  const tiled = g.reshape(whole, [g.dim(y, 0), tiles, TILE, g.dim(y, axis)]);
  const weights = g.transpose(tiled, [1, 0, 3, 2]);
  const byBin = g.sum(weights, [3]);
  return { tiles, weights, byBin, byBox: g.sum(byBin, [2]) };
}

/** Each tile is one matrix product over the few bins that read it, so the cost follows the number of bins. */
function tileByTile(context: GradientContext): Value {
  const {
    g,
    inputs: [x, , images],
    dy,
  } = context;
  const [batch, channels, height, width] = range(0, 4).map((axis) => g.dim(x, axis));
  const sides = [tileWeights(context, 2), tileWeights(context, 3)];
  const [down, across] = sides.map(({ tiles }) => g.reshape(tiles, []));
  const bins = g.transpose(widened(g, dy), [0, 2, 3, 1]);
  const owners = g.cast(images, 'int64');

  const [tiles] = repeat(g, g.mul(batch, g.mul(down, across)), [], (body, step) => {
    const places = [body.mod(body.div(step, across), down), body.mod(step, across)];
    const here = (table: keyof TileWeights): Value[] =>
      sides.map((side, i) => body.gather(side[table], places[i]));
    const own = body.equal(owners, body.div(step, body.mul(down, across)));
    const near = here('byBox').reduce((all, sums) => body.and(all, body.greater(sums, 0)), own);
    const boxes = body.reshape(body.op('NonZero', [near]), [-1]);
    const [rows, columns] = here('byBin').map((sums, i) => body.unsqueeze(body.gather(sums, boxes), [2 - i]));
    const found = body.op('NonZero', [body.mul(rows, columns)]);
    const [box, ...bin] = [
      body.gather(boxes, body.gather(found, 0)),
      body.gather(found, 1),
      body.gather(found, 2),
    ];
    const pick = (table: Value, ...indices: Value[]): Value =>
      body.op('GatherND', [
        table,
        body.concat(
          indices.map((list) => body.unsqueeze(list, [1])),
          1,
        ),
      ]);
    const [left, right] = sides.map(({ weights }, i) =>
      body.unsqueeze(pick(weights, body.expand(places[i], body.shape(box)), box, bin[i]), [2 - i]),
    );
    const shares = body.op('Flatten', [body.mul(left, right)]);
    return [body.op('Gemm', [pick(bins, box, ...bin), shares], { transA: 1 })];
  });
  const grid = g.transpose(g.reshape(tiles, [batch, down, across, channels, TILE, TILE]), [0, 3, 1, 4, 2, 5]);
  const whole = g.reshape(grid, [batch, channels, g.mul(down, TILE), g.mul(across, TILE)]);
  return g.slice(whole, [0, 0], [height, width], [2, 3]);
}

const roiAlign: GradientRule = (context) => {
  if (attribute(context.node, 'mode', 'string', 'avg') !== 'avg')
    throw new NoGradient("only the mode 'avg' is supported");
  const [batch, , ...space] = context.inputs[0].dims ?? unknownDims(4);
  const small =
    isStatic(space) &&
    elementCount(space) * (typeof batch === 'number' ? batch : USUAL_BATCH) <= MOST_DENSE_PIXELS;
  return [small ? overWholeMaps(context) : tileByTile(context)];
};

const maxRoiPool: GradientRule = ({ g, node, inputs, dy }) => {
  const pooled_shape = requiredAttribute(node, 'pooled_shape', 'ints');
  const spatial_scale = attribute(node, 'spatial_scale', 'float', 1);
  const operands = [dy, ...inputs].map((value) => g.cast(value, 'float32'));
  return roiPoolGrad.call(g, operands, { pooled_shape, spatial_scale });
};

export const regionRules: GradientRules = { RoiAlign: roiAlign, MaxRoiPool: maxRoiPool };
