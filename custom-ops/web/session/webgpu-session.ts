import type { InferenceSession, InferenceSessionHandler, SessionHandler, Tensor } from 'onnxruntime-common';
import { InputError, quote } from '../../../graph/errors.js';
import type { Graph, Value } from '../../../graph/model.js';
import { Gpu } from '../../webgpu/device/gpu.js';
import { Slot } from '../../webgpu/device/slot.js';
import { Boundary, metadataOf, type OutputLocations } from './boundary.js';
import type { Piece } from './piece.js';
import { Program, type RunnableStage } from './program.js';
import type { Partition } from '../partition/partition.js';
import { TaskQueue, type Runtime } from '../runtimes.js';

/** What a session is made of. It takes over the pieces. */
export interface SessionParts {
  device: GPUDevice;
  signature: Pick<Graph, 'inputs' | 'outputs'>;
  partition: Partition;
  stages: readonly RunnableStage[];
  pieces: readonly Piece[];
  /** The class of the tensors that it returns. */
  tensors: Runtime['Tensor'];
  locations: OutputLocations;
}

let clearing = Promise.resolve();

/** onnxruntime asks for a new device only when every session on the lost one has gone. */
export function lostSessionsGone(): Promise<void> {
  return clearing;
}

/** Runs a model's stages, and stands behind onnxruntime's `InferenceSession`. */
export class WebGpuSession implements InferenceSessionHandler {
  readonly inputNames: readonly string[];
  readonly outputNames: readonly string[];
  readonly inputMetadata: readonly InferenceSession.ValueMetadata[];
  readonly outputMetadata: readonly InferenceSession.ValueMetadata[];

  private readonly inputs: ReadonlyMap<string, Value>;
  private readonly sources: Partition['sources'];
  private readonly pieces: readonly Piece[];
  private readonly gpu: Gpu;
  private readonly program: Program;
  private readonly boundary: Boundary;
  private readonly queue = new TaskQueue();
  private readonly pending = new Set<(error: Error) => void>();
  /** Why the session can no longer run. */
  private ended?: Error;
  private released?: Promise<void>;

  constructor({
    device,
    signature: { inputs, outputs },
    partition,
    stages,
    pieces,
    tensors,
    locations,
  }: SessionParts) {
    [this.inputNames, this.outputNames] = [inputs, outputs].map((values) => values.map(({ name }) => name));
    [this.inputMetadata, this.outputMetadata] = [inputs, outputs].map((values) => values.map(metadataOf));
    this.inputs = new Map(inputs.map((input) => [input.name, input]));
    this.sources = partition.sources;
    this.pieces = pieces;
    this.gpu = new Gpu(device);
    // A copy, so that a small constant does not keep the whole model's bytes alive.
    const constants = [...partition.constants].map(
      ([name, tensor]) => [name, Slot.ofData(this.gpu, { ...tensor, data: tensor.data.slice() })] as const,
    );
    this.program = new Program(stages, new Map(constants), partition.sources.values());
    this.boundary = new Boundary(this.gpu, tensors, locations, () => this.checkAlive());
    void device.lost.then((info) => this.lose(info));
  }

  run(
    feeds: SessionHandler.FeedsType,
    fetches: SessionHandler.FetchesType,
    options: InferenceSession.RunOptions,
  ): Promise<SessionHandler.ReturnType> {
    return new Promise((resolve, reject) => {
      this.checkAlive();
      this.pending.add(reject);
      this.queue
        .run(() => this.runAlone(feeds, fetches, options))
        .then(resolve, (error) => this.hearOfLoss().then(() => reject(error)))
        .finally(() => this.pending.delete(reject));
    });
  }

  /** Waits for the runs already asked for. */
  dispose(): Promise<void> {
    return (this.released ??= this.queue.run(async () => {
      this.ended ??= new Error('The session has been released, and its GPU tensors with it.');
      this.boundary.recall();
      this.gpu.destroy();
      for (const piece of this.pieces) await piece.release();
    }));
  }

  startProfiling(): void {
    for (const { session } of this.pieces) session.startProfiling();
  }

  endProfiling(): void {
    for (const { session } of this.pieces) session.endProfiling();
  }

  private checkAlive(): void {
    if (this.ended) throw this.ended;
  }

  private lose({ reason, message }: GPUDeviceLostInfo): void {
    this.ended ??= new Error(
      `The WebGPU device was lost (${message || reason}). Create the session again, or use device 'wasm'.`,
    );
    for (const reject of this.pending) reject(this.ended);
    clearing = Promise.allSettled([clearing, this.dispose()]).then(() => undefined);
  }

  /** A read-back can fail just before the news of the loss arrives. One round trip lets the news through. */
  private async hearOfLoss(): Promise<void> {
    await this.gpu.device.queue.onSubmittedWorkDone().catch(() => undefined);
    await new Promise((resolve) => setTimeout(resolve));
  }

  private async runAlone(
    feeds: SessionHandler.FeedsType,
    fetches: SessionHandler.FetchesType,
    options: InferenceSession.RunOptions,
  ): Promise<SessionHandler.ReturnType> {
    this.checkAlive();
    const slots = new Map<string, Slot>();
    const results = new Map<string, Tensor>();
    try {
      for (const [name, tensor] of Object.entries(feeds)) {
        const input = this.inputs.get(name);
        if (!input) throw new InputError(`The model has no input ${quote(name)}.`);
        slots.set(name, this.boundary.accept(input, tensor));
      }
      await this.program.run(this.gpu, slots, options);
      await this.deliver(slots, fetches, results);
      await this.gpu.endRun();
      this.checkAlive();
      return Object.fromEntries(results);
    } catch (error) {
      for (const [name, tensor] of results) if (!fetches[name]) tensor.dispose();
      // What WebGPU reported belongs to this run, and says more than whatever failed because of it.
      await this.gpu.endRun();
      throw error;
    } finally {
      for (const slot of slots.values()) slot.free();
    }
  }

  /** A slot that goes to the caller leaves `slots`. */
  private async deliver(
    slots: Map<string, Slot>,
    fetches: SessionHandler.FetchesType,
    results: Map<string, Tensor>,
  ): Promise<void> {
    const found = Object.keys(fetches).map((name) => {
      const source = this.sources.get(name)!;
      return { name, source, slot: this.program.find(slots, source) };
    });
    const unclaimed = new Set([...slots.keys()].filter((name) => !this.inputs.has(name)));
    const deliveries = found.map(async ({ name, source, slot }) => {
      const given = fetches[name];
      if (given) return this.boundary.fill(name, slot, given);
      const isShared = !unclaimed.delete(source);
      if (!this.boundary.staysOnGpu(name, slot)) return this.boundary.copyOut(slot, isShared);
      if (!isShared) slots.delete(source);
      return this.boundary.lend(isShared ? slot.cloneOnGpu() : slot);
    });
    const settled = await Promise.allSettled(deliveries);
    settled.forEach((each, i) => each.status === 'fulfilled' && results.set(found[i].name, each.value));
    await Promise.all(deliveries);
  }
}
