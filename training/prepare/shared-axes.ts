// Shape inference takes two axes with one name for equal. Exporters let people call both a source's and a target's
// length `sequence`, and onnxruntime runs such a file with any two lengths.
import { builderFor } from '../../custom-ops/definitions/index.js';
import { InputError, quote } from '../../graph/errors.js';
import type { Dim, Graph, Value } from '../../graph/model.js';
import { NamePool } from '../../graph/name-pool.js';
import { range } from '../../graph/shapes/dims.js';

const BROADCASTS =
  /^(Add|And|Div|Equal|(Greater|Less)(OrEqual)?|MatMul|Max|Mean|Min|Mod|Mul|Or|Pow|PRelu|Sub|Sum|Where|Xor)$/;

/** An axis of one of the graph's inputs. */
interface Place {
  input: string;
  axis: number;
}

function placesByName(inputs: readonly Value[]): Map<string, Place[]> {
  const places = new Map<string, Place[]>();
  for (const { name: input, dims = [] } of inputs) {
    dims.forEach((dim, axis) => {
      if (typeof dim === 'string') places.set(dim, [...(places.get(dim) ?? []), { input, axis }]);
    });
  }
  return places;
}

/** Gives the graph these inputs, and forgets what it declared of other tensors under a name that has been parted. */
export function renameAxes(graph: Graph, inputs: readonly Value[]): void {
  const byName = new Map(inputs.map((input) => [input.name, input]));
  const parted = new Set<Dim>(
    graph.inputs.flatMap(({ name, dims = [] }) =>
      dims.filter((dim, axis) => dim !== byName.get(name)!.dims![axis]),
    ),
  );
  const forget = (value: Value): Value => ({
    ...value,
    dims: value.dims?.map((dim) => (parted.has(dim) ? null : dim)),
  });
  graph.inputs = [...inputs];
  graph.valueInfo = graph.valueInfo.map(forget);
  graph.outputs = graph.outputs.map(forget);
}

/** How often open sizes meet in a broadcast and are not known to be equal. Each costs a gradient that asks the run. */
function uncertainBroadcasts(graph: Graph, inputs: readonly Value[]): number {
  const trial = { ...graph };
  renameAxes(trial, inputs);
  const g = builderFor(trial);
  const uncertain = graph.nodes
    .filter(({ opType }) => BROADCASTS.test(opType))
    .flatMap(({ opType, inputs }) => {
      const shapes = inputs.map(
        (name) => g.value(name).dims?.slice(0, opType === 'MatMul' ? -2 : undefined) ?? [],
      );
      return range(0, Math.max(...shapes.map(({ length }) => length))).filter((axis) => {
        const open = shapes.map((dims) => dims.at(-1 - axis)).filter((dim) => typeof dim === 'string');
        return new Set(open).size > 1;
      });
    });
  return uncertain.length;
}

function withName(inputs: readonly Value[], place: Place, name: string): Value[] {
  return inputs.map((input) => ({
    ...input,
    dims: input.dims?.map((dim, axis) => (input.name === place.input && axis === place.axis ? name : dim)),
  }));
}

/**
 * The graph's inputs, in which axes still share a name only where their sizes meet in a broadcast, as those of tokens
 * and their mask do. There they are equal in all but odd cases, and knowing so makes the step much faster.
 */
export function withDistinctAxes(graph: Graph): Value[] {
  const places = placesByName(graph.inputs);
  const shared = [...places].filter(([, { length }]) => length > 1);
  let inputs = graph.inputs;
  if (shared.length === 0) return inputs;
  const pool = new NamePool();
  pool.reserve([...places.keys()]);
  const fewest = uncertainBroadcasts(graph, inputs);
  for (const [name, all] of shared) {
    const names = all.map((_, i) => (i === 0 ? name : pool.claim(name)));
    const naming = (groups: readonly number[]): Value[] =>
      all.reduce((named, place, i) => withName(named, place, names[groups[i]]), inputs);
    // Each place starts in a group of its own, and joins every earlier group that it meets.
    let groups = range(0, all.length);
    let cost = uncertainBroadcasts(graph, naming(groups));
    for (let i = 1; i < all.length && cost > fewest; i++) {
      for (const earlier of new Set(groups.slice(0, i))) {
        const [kept, gone] = [Math.min(earlier, groups[i]), Math.max(earlier, groups[i])];
        const joined = groups.map((group) => (group === gone ? kept : group));
        const joinedCost = uncertainBroadcasts(graph, naming(joined));
        if (joinedCost < cost) [groups, cost] = [joined, joinedCost];
      }
    }
    if (cost <= fewest) inputs = naming(groups);
  }
  return inputs;
}

/** `inputs` are those that `withDistinctAxes` gave. */
export function checkSharedAxes(
  inputs: readonly Value[],
  feeds: ReadonlyMap<string, { dims: readonly number[] }>,
): void {
  const fed = inputs.filter(({ name, dims }) => dims && feeds.get(name)?.dims.length === dims.length);
  const sizeAt = ({ input, axis }: Place): number => feeds.get(input)!.dims[axis];
  const describe = (place: Place): string =>
    `axis ${place.axis} of ${quote(place.input)} has ${sizeAt(place)}`;
  for (const [first, ...others] of placesByName(fed).values()) {
    const other = others.find((place) => sizeAt(place) !== sizeAt(first));
    if (!other) continue;
    throw new InputError(
      `The model gives two axes one name and combines them, but ${describe(first)} elements and ${describe(other)}. ` +
        'Feed equal sizes, or export the model with a name for each.',
    );
  }
}
