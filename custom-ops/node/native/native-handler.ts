// A session on the addon, behind onnxruntime's InferenceSession.
import { setImmediate } from 'node:timers/promises';
import type { InferenceSession, InferenceSessionHandler, SessionHandler, Tensor } from 'onnxruntime-common';
import { InputError, quote } from '../../../graph/errors.js';
import { elementCount } from '../../../graph/tensor/tensor.js';
import type { Rank } from '../process-group.js';
import { runSettings } from '../settings.js';
import {
  nativeError,
  type Addon,
  type Handle,
  type NativeSession,
  type OutputTensor,
  type RunArguments,
} from './addon.js';
import { deviceTensor, outputsOnDevice } from './cuda.js';
import { freeOnDispose } from './disposal.js';
import type { Ort } from './onnxruntime.js';
import { reclaimDroppedOutputs } from './reclaim.js';
import { copyInto, exposedBytes, fromNative, toMetadata, toNative } from './tensors.js';

type Outputs = (OutputTensor | undefined)[];

/** A run shorter than this stays on the JavaScript thread: waking another would be a large part of it. */
const SHORT_RUN_MS = 1;

/**
 * In the background a run needs copies of the caller's arrays, and making them holds up the JavaScript thread too.
 * So a run also stays there if they would add a tenth to its time, unless it would be a long task and they would not.
 */
const COPY_MS_PER_BYTE = 1 / 5e6;
const LONG_TASK_MS = 50;

/** Over all sessions of this thread. */
let runsUnderWay = 0;
let lastYield = 0;

/** A loop of short runs must let timers and I/O through as well. */
async function yieldToEventLoop(): Promise<void> {
  await setImmediate();
  lastYield = performance.now();
}

export class NativeHandler implements InferenceSessionHandler {
  readonly inputNames: string[];
  readonly outputNames: string[];
  readonly inputMetadata: InferenceSession.ValueMetadata[];
  readonly outputMetadata: InferenceSession.ValueMetadata[];

  private readonly handle: Handle;
  private readonly outputPositions: Map<string, number>;
  private readonly passedThrough: Set<string>;
  private readonly running = new Set<Promise<Outputs>>();
  private onDevice: boolean[] = [];
  private lastRun = { elements: 1, milliseconds: Infinity };
  private released = false;

  /** `group` is present when the model has collectives. */
  constructor(
    private readonly ort: Ort,
    private readonly addon: Addon,
    { handle, inputs, outputs }: NativeSession,
    private readonly disposesArrays: boolean,
    private readonly group?: Rank,
  ) {
    this.handle = handle;
    this.inputNames = inputs.map(({ name }) => name);
    this.outputNames = outputs.map(({ name }) => name);
    this.inputMetadata = inputs.map(toMetadata);
    this.outputMetadata = outputs.map(toMetadata);
    this.outputPositions = new Map(this.outputNames.map((name, position) => [name, position]));
    this.passedThrough = new Set(this.inputNames.filter((name) => this.outputPositions.has(name)));
  }

  keepOnDevice(preferred: InferenceSession.SessionOptions['preferredOutputLocation']): void {
    this.onDevice = outputsOnDevice(this.outputMetadata, this.inputNames, preferred);
    if (this.onDevice.includes(true)) this.addon.keepOnDevice(this.handle, this.onDevice);
  }

  async run(
    feeds: SessionHandler.FeedsType,
    fetches: SessionHandler.FetchesType,
    options: InferenceSession.RunOptions,
  ): Promise<SessionHandler.ReturnType> {
    this.checkOpen();
    const names = Object.keys(fetches);
    const run: RunArguments = [
      this.handle,
      this.inputNames.map((name) => toNative(name, feeds[name])),
      names.map((name) => this.positionOf(name)),
      names.map((name) =>
        this.fillsInPlace(name, fetches[name]) ? toNative(name, fetches[name]) : undefined,
      ),
      runSettings(options),
    ];
    reclaimDroppedOutputs();
    const outputs = await this.track(this.start(run));
    return Object.fromEntries(names.map((name, i) => [name, this.toTensor(name, outputs[i], fetches[name])]));
  }

  /** As in onnxruntime-node, `enableProfiling` has started it already. */
  startProfiling(): void {}

  endProfiling(): void {
    this.checkOpen();
    this.addon.endProfiling(this.handle);
  }

  async dispose(): Promise<void> {
    this.released = true;
    await Promise.allSettled(this.running);
    this.addon.release(this.handle);
  }

  private checkOpen(): void {
    if (this.released) throw new InputError('The session has been released.');
  }

  private positionOf(name: string): number {
    const position = this.outputPositions.get(name)!;
    if (this.outputMetadata[position].isTensor) return position;
    throw new InputError(`Output ${quote(name)} is not a tensor. Name only the other outputs in fetches.`);
  }

  private fillsInPlace(name: string, target: Tensor | null): target is Tensor {
    return target !== null && target.type !== 'string' && !this.passedThrough.has(name);
  }

  private toTensor(name: string, output: OutputTensor | undefined, target: Tensor | null): Tensor {
    if (!output) return target!;
    const position = this.outputPositions.get(name)!;
    if (this.onDevice[position]) {
      const { type } = this.outputMetadata[position] as InferenceSession.TensorValueMetadata;
      return deviceTensor(this.ort, this.addon, type, output[1], output[2] as Handle);
    }
    const tensor = fromNative(this.ort, output);
    return target ? copyInto(name, target, tensor) : freeOnDispose(this.addon, tensor, this.disposesArrays);
  }

  private async track(run: Promise<Outputs>): Promise<Outputs> {
    this.running.add(run);
    runsUnderWay++;
    try {
      return await run;
    } catch (error) {
      throw nativeError(error);
    } finally {
      this.running.delete(run);
      runsUnderWay--;
    }
  }

  private async start(run: RunArguments): Promise<Outputs> {
    if (this.group) return this.group.inTurn(() => this.addon.runInBackground(...run));
    const [, inputs, , targets] = run;
    const elements = inputs.reduce((sum, [, dims]) => sum + elementCount(dims), 1);
    const copyMs = exposedBytes([...inputs, ...targets]) * COPY_MS_PER_BYTE;
    const limit = Math.min(SHORT_RUN_MS + 10 * copyMs, Math.max(LONG_TASK_MS, copyMs));
    const inline = runsUnderWay === 0 && this.expectedMs(elements) < limit;
    const background = inline ? undefined : this.addon.runInBackground(...run);
    // Only now, so that the copies do not count as the run.
    const started = performance.now();
    const outputs = background ? await background : this.addon.runNow(...run);
    const ended = performance.now();
    this.lastRun = { elements, milliseconds: ended - started };
    if (inline && ended - lastYield > SHORT_RUN_MS) await yieldToEventLoop();
    return outputs;
  }

  /** Judged by the last run, allowing for time that grows with the square of the input. */
  private expectedMs(elements: number): number {
    const growth = Math.max(1, elements / this.lastRun.elements);
    return this.lastRun.milliseconds * growth ** 2;
  }
}
