/** What a tape really needs: the commands that lead to its outputs, and the buffers that its tensors can share. */
import type { Block, GpuTensor } from '../launch.js';
import { readsOf, rootOf, writesOf, type Command } from './tape.js';

/** Every rank must make the same round trips, so those all stay. */
export function liveCommands(commands: readonly Command[], outputs: readonly GpuTensor[]): Command[] {
  const needed = new Set(outputs.map(({ block }) => rootOf(block)));
  const live = commands.toReversed().filter((command) => {
    if (!('compute' in command) && !writesOf(command).some(({ block }) => needed.has(rootOf(block))))
      return false;
    // A dispatch may go on from what an earlier one wrote.
    for (const { block } of [...readsOf(command), ...writesOf(command)]) needed.add(rootOf(block));
    return true;
  });
  return live.reverse();
}

/** The first and the last command that touch a block. */
export type Lifetime = [first: number, last: number];

export function lifetimesOf(commands: readonly Command[]): Map<Block, Lifetime> {
  const lifetimes = new Map<Block, Lifetime>();
  commands.forEach((command, time) => {
    for (const { block } of [...readsOf(command), ...writesOf(command)])
      lifetimes.set(rootOf(block), [lifetimes.get(rootOf(block))?.[0] ?? time, time]);
  });
  return lifetimes;
}

/** The blocks that take turns in each buffer, the largest first. Each joins the smallest buffer that is free for it. */
export function shareBuffers(lifetimes: ReadonlyMap<Block, Lifetime>): Block[][] {
  const buffers: Block[][] = [];
  for (const [block, [first, last]] of [...lifetimes].sort(([a], [b]) => b.bytes - a.bytes)) {
    const isApart = (other: Block): boolean =>
      lifetimes.get(other)![1] < first || lifetimes.get(other)![0] > last;
    const free = buffers.findLast((tenants) => tenants.every(isApart));
    if (free) free.push(block);
    else buffers.push([block]);
  }
  return buffers;
}
