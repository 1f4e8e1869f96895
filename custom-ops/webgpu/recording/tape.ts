import type { DataType } from '../../../graph/tensor/data-type.js';
import { byteLengthOf, type TensorData } from '../../../graph/tensor/tensor.js';
import { paddedSize } from '../device/buffer-pool.js';
import { check, type Exchange, type KernelContext } from '../kernel.js';
import { tensorsOf, threadForEach, type Block, type GpuTensor, type Launch } from '../launch.js';

/** A pause in a run, during which the CPU computes one tensor from others. */
export interface RoundTrip {
  from: readonly GpuTensor[];
  to: GpuTensor;
  compute: Exchange;
}

export type Command = Launch | RoundTrip;

export function readsOf(command: Command): readonly GpuTensor[] {
  return 'compute' in command ? command.from : tensorsOf(command.reads);
}

export function writesOf(command: Command): readonly GpuTensor[] {
  return 'compute' in command ? [command.to] : tensorsOf(command.writes);
}

export function rootOf(block: Block): Block {
  return block.within?.block ?? block;
}

type Requests = Omit<KernelContext, 'node' | 'peers' | 'resultDims' | 'readsAlone'>;

/** Notes down what kernels ask for. Nothing here touches a device. */
export class Tape implements Requests {
  readonly commands: Command[] = [];
  /** By name, the tensors that come from outside in each run. */
  readonly inputs = new Map<string, GpuTensor>();
  /** What is uploaded once. A value may still be unknown when its tensor is made. */
  readonly tables = new Map<Block, () => TensorData>();
  readonly cleared = new Set<Block>();
  /** The blocks that outlast a run, each with a name that is the same on every tape of the graph. */
  readonly residents = new Map<Block, string>();

  private readonly inputNames = new Map<Block, string>();
  private readonly gatherings = new Map<GpuTensor, Block[]>();
  private readonly derivations = new Map<Block, Map<string, GpuTensor>>();

  /** `largest` is the most bytes that a shader may bind at once. */
  constructor(private readonly largest: number) {}

  input(name: string, type: DataType, dims: readonly number[], constant?: TensorData): GpuTensor {
    const tensor = { ...this.allocate(type, dims), constant };
    this.inputs.set(name, tensor);
    this.inputNames.set(tensor.block, name);
    return tensor;
  }

  table(type: DataType, dims: readonly number[], data: () => TensorData): GpuTensor {
    const tensor = this.allocate(type, dims);
    this.tables.set(tensor.block, data);
    return tensor;
  }

  /** Whether the tensor's memory is the run's own, to put wherever it likes. */
  isScratch({ block }: GpuTensor): boolean {
    return !block.within && !this.inputNames.has(block) && !this.tables.has(block);
  }

  /** The same values in memory of their own. */
  copyOf(from: GpuTensor): GpuTensor {
    const to = this.allocate(from.type, from.dims);
    this.dispatch({
      name: 'copy',
      reads: { x: [from, 'vec4u'] },
      writes: { y: [to, 'vec4u'] },
      ...threadForEach(Math.ceil(byteLengthOf(from) / 16), {}, 'y[i] = x[i];'),
    });
    return to;
  }

  allocate = (type: DataType, dims: readonly number[]): GpuTensor => ({
    type,
    dims,
    block: { bytes: paddedSize(byteLengthOf({ type, dims })) },
  });

  zeros = (type: DataType, dims: readonly number[]): GpuTensor => {
    const tensor = this.allocate(type, dims);
    this.cleared.add(tensor.block);
    return tensor;
  };

  upload = (data: TensorData): GpuTensor => this.table(data.type, data.dims, () => data);

  dispatch = (launch: Launch): void => {
    for (const tensor of [...readsOf(launch), ...writesOf(launch)]) {
      if (tensor.block.bytes <= this.largest) continue;
      check(
        false,
        `A ${tensor.type} tensor of shape [${tensor.dims}] takes ${byteLengthOf(tensor)} bytes, and this WebGPU ` +
          `device's limit is ${this.largest} (maxStorageBufferBindingSize). Use a smaller batch, or the CPU.`,
      );
    }
    this.commands.push(launch);
  };

  exchange = (from: readonly GpuTensor[], dims: readonly number[], compute: Exchange): GpuTensor => {
    const to = this.allocate('float32', dims);
    this.commands.push({ from, to, compute });
    return to;
  };

  derived = ({ block }: GpuTensor, name: string, build: () => GpuTensor): GpuTensor => {
    const known = this.derivations.get(block) ?? new Map<string, GpuTensor>();
    this.derivations.set(block, known);
    if (!known.has(name)) known.set(name, build());
    return known.get(name)!;
  };

  /** Members are written where they belong in the first place, unless something stands in the way. */
  gathered = (members: readonly GpuTensor[], offsets: readonly number[], length: number): GpuTensor => {
    const blocks = members.map(({ block }) => block);
    for (const [known, others] of this.gatherings)
      if (others.length === blocks.length && others.every((block, i) => block === blocks[i])) return known;
    const whole = this.allocate('float32', [length]);
    this.gatherings.set(whole, blocks);
    const isMember = new Set(blocks);
    // A dispatch may not read one part of a buffer and write another.
    const writers = this.commands.filter((command) =>
      writesOf(command).some(({ block }) => isMember.has(block)),
    );
    const apart = new Set([...writers.flatMap(readsOf).map(({ block }) => block), ...this.cleared]);
    members.forEach((member, i) => {
      const isOnce = blocks.indexOf(member.block) === blocks.lastIndexOf(member.block);
      const placed =
        this.isScratch(member) && isOnce && !apart.has(member.block) ? member : this.copyOf(member);
      placed.block.within = { block: whole.block, offset: 4 * offsets[i] };
    });
    return whole;
  };

  resident = (members: readonly GpuTensor[], offsets: readonly number[], length: number): GpuTensor =>
    this.derived(members[0], 'resident', () => {
      const whole = this.allocate('float32', [length]);
      check(
        members.every(({ block }) => this.inputNames.has(block)),
        'What it updates must be inputs of the graph.',
      );
      members.forEach(({ block }, i) => (block.within = { block: whole.block, offset: 4 * offsets[i] }));
      this.residents.set(whole.block, this.inputNames.get(members[0].block)!);
      return whole;
    });
}
