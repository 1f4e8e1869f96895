/** Counts what passes through WebGPU's own interface, so that onnxruntime's work shows as well as ours. */

export interface GpuActivity {
  /** The label of each dispatch's pipeline. Ours begin with `dragon:`. */
  dispatches: string[];
  /** For each dispatch: the threads that it starts, and the bytes of the largest range that it binds. */
  loads: { threads: number; bytes: number }[];
  /** The bytes of each read-back. */
  readBacks: number[];
  uploadedBytes: number;
  /** The most that was held in buffers at once, older ones included. */
  peakBytes: number;
  createdBuffers: number;
  createdBindGroups: number;
  createdPipelines: number;
}

const live = new Map<GPUBuffer, number>();
let liveBytes = 0;

const idle = (): GpuActivity => ({
  dispatches: [],
  loads: [],
  readBacks: [],
  uploadedBytes: 0,
  peakBytes: liveBytes,
  createdBuffers: 0,
  createdBindGroups: 0,
  createdPipelines: 0,
});

let activity = idle();

type Method<T, K extends keyof T> = Extract<T[K], (...args: never[]) => unknown>;

/** Puts `replacement` in the place of a method. It is handed the original, bound to its object. */
export function intercept<T, K extends keyof T>(
  { prototype }: { prototype: T },
  name: K,
  replacement: (self: T, args: Parameters<Method<T, K>>, original: Method<T, K>) => unknown,
): void {
  const original = prototype[name] as Method<T, K>;
  prototype[name] = function (this: T, ...args: Parameters<Method<T, K>>) {
    return replacement(this, args, original.bind(this) as Method<T, K>);
  } as T[K];
}

function spy<T, K extends keyof T>(
  owner: { prototype: T },
  name: K,
  observe: (self: T, args: Parameters<Method<T, K>>, result: Awaited<ReturnType<Method<T, K>>>) => unknown,
): void {
  intercept(owner, name, (self, args, original) => {
    const result = original(...args);
    if (name === 'createComputePipelineAsync')
      return (result as Promise<never>).then((made) => (observe(self, args, made), made));
    observe(self, args, result as never);
    return result;
  });
}

/** Call it after `dry`, if at all, so that it sees what was asked for. */
export function startMetering(): void {
  spy(GPUDevice, 'createBuffer', (_, [{ size, mappedAtCreation }], buffer) => {
    live.set(buffer, size);
    activity.peakBytes = Math.max(activity.peakBytes, (liveBytes += size));
    activity.createdBuffers++;
    if (mappedAtCreation) activity.uploadedBytes += size;
  });
  spy(GPUBuffer, 'destroy', (buffer) => {
    liveBytes -= live.get(buffer) ?? 0;
    live.delete(buffer);
  });
  spy(GPUBuffer, 'mapAsync', (buffer, [mode, offset = 0, size = buffer.size - offset]) => {
    if (mode & GPUMapMode.READ) activity.readBacks.push(size);
  });
  spy(
    GPUQueue,
    'writeBuffer',
    (_, [, , data, , size]) => (activity.uploadedBytes += size ?? data.byteLength),
  );

  // What we need to know of a shader module, a pipeline or a bind group.
  const sizes = new WeakMap<object, number>();
  spy(GPUDevice, 'createShaderModule', (_, [{ code }], module) =>
    sizes.set(module, Number(/(?:WORKGROUP_SIZE = |@workgroup_size\()(\d+)/.exec(code)?.[1] ?? 64)),
  );
  for (const method of ['createComputePipeline', 'createComputePipelineAsync'] as const) {
    spy(GPUDevice, method, (_, [{ compute }], pipeline) => {
      activity.createdPipelines++;
      sizes.set(pipeline, sizes.get(compute.module)!);
    });
  }
  spy(GPUDevice, 'createBindGroup', (_, [{ entries }], group) => {
    const ranges = [...entries].map(({ resource }) => resource as GPUBufferBinding);
    activity.createdBindGroups++;
    sizes.set(group, Math.max(...ranges.map(({ buffer, offset = 0, size }) => size ?? buffer.size - offset)));
  });

  let [current, bytes] = [undefined as GPUComputePipeline | undefined, 0];
  spy(GPUComputePassEncoder, 'setPipeline', (_, [pipeline]) => (current = pipeline));
  spy(GPUComputePassEncoder, 'setBindGroup', (_, [, group]) => (bytes = sizes.get(group!) ?? 0));
  const count = (workgroups: number): void => {
    activity.dispatches.push(current!.label);
    activity.loads.push({ threads: workgroups * sizes.get(current!)!, bytes });
  };
  spy(GPUComputePassEncoder, 'dispatchWorkgroups', (_, [x, y = 1, z = 1]) => count(x * y * z));
  spy(GPUComputePassEncoder, 'dispatchWorkgroupsIndirect', () => count(Infinity));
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
