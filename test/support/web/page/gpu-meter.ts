/** Counts what passes through WebGPU's own interface, so that onnxruntime's work shows as well as ours. */

export interface GpuActivity {
  /** The label of each dispatch's pipeline. Ours begin with `dragon:`. */
  dispatches: string[];
  /** The bytes of each read-back. */
  readBacks: number[];
  uploadedBytes: number;
  /** The sizes of all buffer ranges bound to dispatches. */
  boundBytes: number;
  createdBuffers: number;
  createdPipelines: number;
}

const idle = (): GpuActivity => ({
  dispatches: [],
  readBacks: [],
  uploadedBytes: 0,
  boundBytes: 0,
  createdBuffers: 0,
  createdPipelines: 0,
});

let activity = idle();
const live = new Set<GPUBuffer>();

type Method<T, K extends keyof T> = Extract<T[K], (...args: never[]) => unknown>;

function spy<T, K extends keyof T>(
  { prototype }: { prototype: T },
  name: K,
  observe: (self: T, args: Parameters<Method<T, K>>, result: ReturnType<Method<T, K>>) => unknown,
): void {
  const original = prototype[name] as Method<T, K>;
  prototype[name] = function (this: T, ...args: Parameters<Method<T, K>>) {
    const result = original.apply(this, args) as ReturnType<Method<T, K>>;
    observe(this, args, result);
    return result;
  } as T[K];
}

spy(GPUDevice, 'createBuffer', (_, [{ size, mappedAtCreation }], buffer) => {
  live.add(buffer);
  activity.createdBuffers++;
  if (mappedAtCreation) activity.uploadedBytes += size;
});
spy(GPUBuffer, 'destroy', (buffer) => live.delete(buffer));
spy(GPUBuffer, 'mapAsync', (buffer, [mode, offset = 0, size = buffer.size - offset]) => {
  if (mode & GPUMapMode.READ) activity.readBacks.push(size);
});
spy(GPUQueue, 'writeBuffer', (_, [, , data, , size]) => (activity.uploadedBytes += size ?? data.byteLength));
spy(GPUDevice, 'createComputePipeline', () => activity.createdPipelines++);
spy(GPUDevice, 'createComputePipelineAsync', () => activity.createdPipelines++);

const groupBytes = new WeakMap<GPUBindGroup, number>();
let [label, bound] = ['', 0];
spy(GPUDevice, 'createBindGroup', (_, [{ entries }], group) => {
  const ranges = [...entries].map(({ resource }) => resource as GPUBufferBinding);
  const bytes = ranges.reduce((sum, { buffer, offset = 0, size }) => sum + (size ?? buffer.size - offset), 0);
  groupBytes.set(group, bytes);
});
spy(GPUComputePassEncoder, 'setPipeline', (_, [pipeline]) => (label = pipeline.label));
spy(GPUComputePassEncoder, 'setBindGroup', (_, [, group]) => (bound = groupBytes.get(group!) ?? 0));
for (const method of ['dispatchWorkgroups', 'dispatchWorkgroupsIndirect'] as const) {
  spy(GPUComputePassEncoder, method, () => {
    activity.dispatches.push(label);
    activity.boundBytes += bound;
  });
}

/** Buffers that were created and not yet destroyed. */
export function liveBuffers(): number {
  return live.size;
}

export async function metered<T>(work: () => Promise<T>): Promise<{ result: T; activity: GpuActivity }> {
  const during = (activity = idle());
  const result = await work();
  activity = idle();
  return { result, activity: during };
}
