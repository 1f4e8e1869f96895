import type { GraphBuilder } from '../../../../graph/builder.js';
import type { Value } from '../../../../graph/model.js';
import { range, sameDims } from '../../../../graph/shapes/dims.js';
import { transposition } from '../simplify.js';

/** The `doc` that tells a Transpose of ours from one of the model's. */
const OUR_TRANSPOSE = 'Back to channels first';

/** For each axis of a tensor with its channels first, where it is once they are last. */
export function placesOfAxes(rank: number): number[] {
  return [0, rank - 1, ...range(1, rank - 1)];
}

export function toChannelsFirst(g: GraphBuilder, x: Value): Value {
  return g.op('Transpose', [x], { perm: placesOfAxes(x.dims!.length) }, { doc: OUR_TRANSPOSE });
}

export function toChannelsLast(g: GraphBuilder, x: Value): Value {
  return channelsLastSource(g, x) ?? g.transpose(x, [0, ...range(2, x.dims!.length), 1]);
}

export function wasMadeChannelsFirst(g: GraphBuilder, x: Value | undefined): boolean {
  return !!x && g.originOf(x)?.doc === OUR_TRANSPOSE;
}

/** The tensor with its channels last that `x` is a Transpose of. */
export function channelsLastSource(g: GraphBuilder, x: Value | undefined): Value | undefined {
  const found = x && transposition(g, g.originOf(x));
  return found && found.perm.length > 2 && sameDims(found.perm, placesOfAxes(found.perm.length))
    ? found.source
    : undefined;
}
