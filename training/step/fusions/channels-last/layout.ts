import { moveAxis } from '../../../../custom-ops/layers/blocks.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import type { Value } from '../../../../graph/model.js';
import { channelsLastSource, placesOfAxes } from '../../../../graph/transposes.js';

/** The `doc` that tells a Transpose of ours from one of the model's. */
const OUR_TRANSPOSE = 'Back to channels first';

export function toChannelsFirst(g: GraphBuilder, x: Value): Value {
  return g.op('Transpose', [x], { perm: placesOfAxes(x.dims!.length) }, { doc: OUR_TRANSPOSE });
}

export function toChannelsLast(g: GraphBuilder, x: Value): Value {
  return channelsLastSource(g, x) ?? moveAxis(g, x, 1, x.dims!.length - 1);
}

export function wasMadeChannelsFirst(g: GraphBuilder, x: Value | undefined): boolean {
  return !!x && g.originOf(x)?.doc === OUR_TRANSPOSE;
}
