/** A tape that is ready to run: its shaders compiled, its memory planned, and its bind groups kept from run to run. */
import { bytesOf, type TensorData } from '../../../graph/tensor/tensor.js';
import type { DeviceTensor, Gpu, Place } from '../device/gpu.js';
import { pipelineFor, type Pipeline } from '../device/pipelines.js';
import { Slot } from '../device/slot.js';
import { parameterBytes, type Block, type GpuTensor, type Launch } from '../launch.js';
import { lifetimesOf, liveCommands, shareBuffers } from './liveness.js';
import { readsOf, rootOf, writesOf, type RoundTrip, type Tape } from './tape.js';

/** Every device takes a binding at a multiple of this. */
const ALIGNMENT = 256;

/** The GPU starts on these while the rest are encoded, and no submission is so long that a driver gives up on it. */
const DISPATCHES_PER_SUBMISSION = 48;

/** Where a block lies in the present run. */
interface Cell {
  buffer?: GPUBuffer;
  offset: number;
}

interface Range {
  cell: Cell;
  offset: number;
  size: number;
}

class Dispatch {
  private group?: GPUBindGroup;
  private bound: Cell[] = [];

  constructor(
    private readonly pipeline: Pipeline,
    private readonly ranges: readonly Range[],
    private readonly workgroups: number,
  ) {}

  encode(device: GPUDevice, pass: GPUComputePassEncoder): void {
    const { pipeline, ranges, bound } = this;
    const stays = ({ cell }: Range, i: number): boolean =>
      cell.buffer === bound[i].buffer && cell.offset === bound[i].offset;
    if (!this.group || !ranges.every(stays)) {
      const entries = ranges.map(({ cell, offset, size }, binding) => ({
        binding,
        resource: { buffer: cell.buffer!, offset: cell.offset + offset, size },
      }));
      this.group = device.createBindGroup({ layout: pipeline.layout, entries });
      this.bound = ranges.map(({ cell }) => ({ ...cell }));
    }
    pass.setPipeline(pipeline.pipeline);
    pass.setBindGroup(0, this.group);
    pass.dispatchWorkgroups(this.workgroups);
  }
}

export class Recording {
  private readonly cells = new Map<Block, Cell>();
  /** Each is a submission, or a round trip between two. */
  private readonly stretches: (Dispatch[] | RoundTrip)[] = [];
  private readonly inputs: [string, GpuTensor][] = [];
  private readonly cleared: Block[] = [];
  private readonly residents: [Block, string][] = [];
  /** The cells that take turns in each buffer of the workspace, and its size. */
  private readonly shared: { cells: Cell[]; bytes: number }[] = [];
  /** The parameters of every dispatch, and every table. */
  private constants?: DeviceTensor;

  private constructor(
    private readonly gpu: Gpu,
    private readonly outputs: readonly GpuTensor[],
  ) {}

  static async create(gpu: Gpu, tape: Tape, results: readonly GpuTensor[]): Promise<Recording> {
    const claimed = new Set<Block>();
    const outputs = results.map((tensor) => {
      const isFree = tape.isScratch(tensor) && !claimed.has(tensor.block);
      claimed.add(tensor.block);
      return isFree || tensor.constant || tape.residents.has(rootOf(tensor.block))
        ? tensor
        : tape.copyOf(tensor);
    });
    const recording = new Recording(gpu, outputs);
    await recording.prepare(tape);
    return recording;
  }

  /** `find` gives each input. The outputs are the caller's to free. */
  async run(find: (name: string) => Slot): Promise<Slot[]> {
    const { gpu } = this;
    this.place(find);
    const results = this.outputs.map((tensor) => this.resultFor(tensor));
    try {
      await gpu.confirmBuffers();
      for (const block of this.cleared) gpu.clear(this.locate(block), block.bytes);
      for (const stretch of this.stretches) {
        if ('compute' in stretch) await this.makeRoundTrip(stretch);
        else gpu.compute((pass) => stretch.forEach((dispatch) => dispatch.encode(gpu.device, pass)));
      }
      return results;
    } catch (error) {
      for (const result of results) result.free();
      throw error;
    }
  }

  release(): void {
    if (this.constants) this.gpu.free(this.constants);
  }

  private async prepare(tape: Tape): Promise<void> {
    const commands = liveCommands(tape.commands, this.outputs);
    const launches = commands.filter((command): command is Launch => !('compute' in command));
    const pipelines = await Promise.all(launches.map((launch) => pipelineFor(this.gpu.device, launch)));
    const lifetimes = lifetimesOf(commands);
    for (const block of tape.cleared) {
      if (!lifetimes.has(block)) continue;
      this.cleared.push(block);
      lifetimes.get(block)![0] = 0;
    }
    const tables = [...tape.tables].filter(([block]) => lifetimes.has(block));
    const places = this.uploadConstants([
      ...launches.map(parameterBytes),
      ...tables.map(([, data]) => bytesOf(data())),
    ]);
    tables.forEach(([block], i) => this.cells.set(block, places[launches.length + i].cell));
    this.inputs.push(...[...tape.inputs].filter(([, { block }]) => lifetimes.has(rootOf(block))));
    this.residents.push(...tape.residents);

    const elsewhere = [...tape.inputs.values(), ...this.outputs].map(({ block }) => rootOf(block));
    for (const block of [...elsewhere, ...tape.tables.keys()]) lifetimes.delete(block);
    for (const blocks of shareBuffers(lifetimes))
      this.shared.push({ cells: blocks.map((block) => this.cellOf(block)), bytes: blocks[0].bytes });

    let next = 0;
    for (const command of commands) {
      if ('compute' in command) {
        this.stretches.push(command);
        continue;
      }
      const ranges = [...readsOf(command), ...writesOf(command)].map(({ block }) => this.rangeOf(block));
      const dispatch = new Dispatch(pipelines[next], [places[next++], ...ranges], command.workgroups);
      const last = this.stretches.at(-1);
      if (Array.isArray(last) && last.length < DISPATCHES_PER_SUBMISSION) last.push(dispatch);
      else this.stretches.push([dispatch]);
    }
  }

  private uploadConstants(parts: readonly Uint8Array[]): Range[] {
    const sizes = parts.map(({ length }) => Math.ceil(Math.max(length, 1) / ALIGNMENT) * ALIGNMENT);
    const data = new Uint8Array(sizes.reduce((sum, size) => sum + size, 0));
    let end = 0;
    const offsets = parts.map((part, i) => {
      data.set(part, end);
      return (end += sizes[i]) - sizes[i];
    });
    const { buffer } = (this.constants = this.gpu.upload({ type: 'uint8', dims: [end], data }));
    return offsets.map((offset, i) => ({ cell: { buffer, offset }, offset: 0, size: sizes[i] }));
  }

  private cellOf(root: Block): Cell {
    if (!this.cells.has(root)) this.cells.set(root, { offset: 0 });
    return this.cells.get(root)!;
  }

  private rangeOf(block: Block): Range {
    return { cell: this.cellOf(rootOf(block)), offset: block.within?.offset ?? 0, size: block.bytes };
  }

  private locate(block: Block): Place {
    const { cell, offset } = this.rangeOf(block);
    return { buffer: cell.buffer!, offset: cell.offset + offset };
  }

  /** Gives every block but the outputs' its place for this run. */
  private place(find: (name: string) => Slot): void {
    const { gpu } = this;
    this.shared.forEach(({ cells, bytes }, rank) => {
      const buffer = gpu.kept(rank, bytes);
      for (const cell of cells) cell.buffer = buffer;
    });
    for (const [block, name] of this.residents) this.cellOf(block).buffer = gpu.kept(name, block.bytes);
    for (const [name, { block }] of this.inputs) {
      if (block.within) find(name).moveTo(this.locate(block));
      else {
        const { buffer, offset } = find(name).onGpu();
        Object.assign(this.cellOf(block), { buffer, offset });
      }
    }
  }

  private resultFor({ type, dims, block, constant }: GpuTensor): Slot {
    if (constant) return Slot.ofData(this.gpu, { ...constant, data: constant.data.slice() });
    if (block.within) return Slot.ofView(this.gpu, { type, dims, ...this.locate(block) });
    const tensor = this.gpu.allocate(type, dims);
    this.cellOf(block).buffer = tensor.buffer;
    return Slot.ofPooled(this.gpu, tensor);
  }

  private async makeRoundTrip({ from, to, compute }: RoundTrip): Promise<void> {
    const read = ({ type, dims, block }: GpuTensor): Promise<TensorData> =>
      this.gpu.download({ type, dims, ...this.locate(block) });
    const values = await Promise.all(from.map(read));
    const data = await compute(values.map(({ data }) => data as Float32Array));
    this.gpu.write(this.locate(to.block), { type: 'float32', dims: to.dims, data });
  }
}
