/** What crosses between ranks. It passes through the CPU, since the caller's all-reduce lives there. */
import { attribute, check, checkTypes, type KernelContext, type Peers } from '../kernel.js';
import type { GpuTensor } from '../launch.js';

/** The peers of a batch norm node, if it has any to synchronise with. */
export function synchronizingPeers(context: KernelContext): Peers | undefined {
  return attribute(context, 'synchronize', 'int') ? context.peers : undefined;
}

/** Gives the `values` of each rank in the node's subgroup. Every rank adds zeros to the others' rows, which is exact. */
export function gatherRows(
  context: KernelContext,
  peers: Peers,
): (values: Float32Array) => Promise<Float32Array[]> {
  const listed = attribute(context, 'ranks', 'ints');
  const ranks = listed.length > 0 ? [...new Set(listed)] : [...Array(peers.size).keys()];
  check(
    ranks.includes(peers.rank) && ranks.every((rank) => rank >= 0 && rank < peers.size),
    `ranks [${listed}] must include this rank, ${peers.rank}, and lie within the group of ${peers.size}.`,
  );
  return async (values) => {
    const table = new Float32Array(peers.size * values.length);
    table.set(values, peers.rank * values.length);
    const rows = await peers.sum(table);
    return ranks.map((rank) => rows.subarray(rank * values.length, (rank + 1) * values.length));
  };
}

export function allReduce(context: KernelContext, [x]: GpuTensor[]): GpuTensor[] {
  checkTypes({ x }, 'float32');
  const { peers } = context;
  check(peers !== undefined, 'It has no process group.');
  return [
    context.exchange([x], x.dims, async ([own]) => (await peers.sum(own)).map((sum) => sum / peers.size)),
  ];
}
