/** When the pool grows, buffers idle for this many runs go, so that changing shapes cannot pile them up. */
const IDLE_RUNS = 8;

/** Shaders read whole `vec4`s, and so does onnxruntime. */
export function paddedSize(bytes: number): number {
  return Math.max(Math.ceil(bytes / 16), 1) * 16;
}

/** Four sizes to each doubling: similar tensors share buffers, and at most a fifth is wasted. */
function bucketSize(bytes: number): number {
  const step = 2 ** Math.max(Math.floor(Math.log2(bytes)) - 2, 8);
  return Math.ceil(bytes / step) * step;
}

/** Recycles the buffers of one usage. */
export class BufferPool {
  private readonly idle = new Map<number, { buffer: GPUBuffer; since: number }[]>();
  private readonly lent = new Set<GPUBuffer>();
  private run = 0;

  constructor(
    private readonly create: (size: number) => GPUBuffer,
    private readonly largest: number,
  ) {}

  acquire(bytes: number): GPUBuffer {
    const size = Math.min(bucketSize(paddedSize(bytes)), this.largest);
    const buffer = this.idle.get(size)?.pop()?.buffer ?? this.grow(size);
    this.lent.add(buffer);
    return buffer;
  }

  /** The commands that use `buffer` must have been submitted, though they need not have run. */
  recycle(buffer: GPUBuffer): void {
    if (!this.lent.delete(buffer)) return;
    const bucket = this.idle.get(buffer.size) ?? [];
    bucket.push({ buffer, since: this.run });
    this.idle.set(buffer.size, bucket);
  }

  /** It is not handed out again. */
  forget(buffer: GPUBuffer): void {
    this.lent.delete(buffer);
    this.idle.set(buffer.size, this.idle.get(buffer.size)?.filter((idle) => idle.buffer !== buffer) ?? []);
  }

  endRun(): void {
    this.run++;
  }

  destroy(): void {
    for (const buffer of this.lent) buffer.destroy();
    for (const { buffer } of [...this.idle.values()].flat()) buffer.destroy();
    this.lent.clear();
    this.idle.clear();
  }

  private grow(size: number): GPUBuffer {
    for (const bucket of this.idle.values()) {
      while (bucket.length > 0 && this.run - bucket[0].since > IDLE_RUNS) bucket.shift()?.buffer.destroy();
    }
    return this.create(size);
  }
}
