// Large outputs share onnxruntime's memory, which it can use again only once V8 has collected them. Left alone,
// V8 does that in a full collection for every 64 MB, which takes longer than most runs. But whenever it allocates
// an ArrayBuffer while young ones hold 32 MB, it first collects the young generation, in about 0.1 ms.

const PROMPT_EVERY_BYTES = 4 << 20;

let bytesSincePrompt = 0;

export function countOutput(bytes: number): void {
  bytesSincePrompt += bytes;
}

/** Call as a run starts. It acts a turn later, as the callback that delivered the last outputs still holds them. */
export function reclaimDroppedOutputs(): void {
  if (bytesSincePrompt < PROMPT_EVERY_BYTES) return;
  bytesSincePrompt = 0;
  setImmediate(() => new ArrayBuffer(1));
}
