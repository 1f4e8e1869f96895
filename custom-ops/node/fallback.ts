// Sessions without the addon, where custom ops run as their ONNX functions.
import type { InferenceSession, InferenceSessionHandler, SessionHandler } from 'onnxruntime-common';
import { nativeError } from './native/addon.js';
import { withNeighbourFiles, type ModelSource } from './model-source.js';
import { loadStock, loadWasm } from './native/onnxruntime.js';
import { copyInto } from './native/tensors.js';

class DelegatingHandler implements InferenceSessionHandler {
  readonly inputNames: readonly string[];
  readonly outputNames: readonly string[];
  readonly inputMetadata: readonly InferenceSession.ValueMetadata[];
  readonly outputMetadata: readonly InferenceSession.ValueMetadata[];

  private readonly running = new Set<Promise<unknown>>();
  private releasing?: Promise<void>;

  constructor(private readonly session: InferenceSession) {
    this.inputNames = session.inputNames;
    this.outputNames = session.outputNames;
    this.inputMetadata = session.inputMetadata;
    this.outputMetadata = session.outputMetadata;
  }

  /** The wasm runtime does not fill preallocated outputs, so we do. */
  async run(
    feeds: SessionHandler.FeedsType,
    fetches: SessionHandler.FetchesType,
    options: InferenceSession.RunOptions,
  ): Promise<SessionHandler.ReturnType> {
    if (this.releasing) throw nativeError('The session has been released.');
    const run = this.session.run(feeds, Object.keys(fetches), options);
    this.running.add(run);
    try {
      const results = await run;
      return Object.fromEntries(
        Object.entries(fetches).map(([name, target]) => [
          name,
          target ? copyInto(name, target, results[name]) : results[name],
        ]),
      );
    } catch (error) {
      throw nativeError(error);
    } finally {
      this.running.delete(run);
    }
  }

  startProfiling(): void {
    this.session.startProfiling();
  }

  endProfiling(): void {
    this.session.endProfiling();
  }

  dispose(): Promise<void> {
    return (this.releasing ??= Promise.allSettled(this.running).then(() => this.session.release()));
  }
}

export async function createWasmHandler(
  source: ModelSource,
  options: InferenceSession.SessionOptions,
): Promise<InferenceSessionHandler> {
  const { InferenceSession } = await loadWasm();
  const externalData = await withNeighbourFiles(source);
  return new DelegatingHandler(
    await InferenceSession.create(source.bytes, { ...options, externalData, executionProviders: ['wasm'] }),
  );
}

let noticeGiven = false;

/** Stock onnxruntime-node where it loads, else wasm. Says once why, and how to get the fast path. */
export async function createFallbackHandler(
  source: ModelSource,
  options: InferenceSession.SessionOptions,
  reason: string,
): Promise<InferenceSessionHandler> {
  const stock = loadStock();
  if (!noticeGiven) {
    noticeGiven = true;
    console.warn(
      `dragon-onnx: running on ${stock ? 'stock onnxruntime' : 'WebAssembly'}, which is slower. ${reason}`,
    );
  }
  if (!stock) return createWasmHandler(source, options);
  const { path, bytes, externalData } = source;
  // Unlike the other backends, onnxruntime-node refuses an option that is present but undefined.
  const given = Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined));
  const stockOptions = { ...given, externalData, executionProviders: ['cpu'] };
  return new DelegatingHandler(
    await (path
      ? stock.InferenceSession.create(path, stockOptions)
      : stock.InferenceSession.create(bytes, stockOptions)),
  );
}
