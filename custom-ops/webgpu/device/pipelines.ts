import { messageOf } from '../../../graph/errors.js';
import { shaderSource, type Launch } from '../launch.js';

export interface Pipeline {
  readonly pipeline: GPUComputePipeline;
  readonly layout: GPUBindGroupLayout;
}

const caches = new WeakMap<GPUDevice, Map<string, Promise<Pipeline>>>();

/** Compiles each distinct shader once for a device. Sizes are uniforms, so new shapes reuse it. */
export function pipelineFor(device: GPUDevice, launch: Launch): Promise<Pipeline> {
  const cache = caches.get(device) ?? new Map<string, Promise<Pipeline>>();
  caches.set(device, cache);
  const code = shaderSource(launch);
  // A profiler shows a dispatch by its pipeline's label.
  const key = `${launch.name}\n${code}`;
  const pipeline = cache.get(key) ?? compile(device, launch, code);
  cache.set(key, pipeline);
  return pipeline;
}

async function compile(device: GPUDevice, { name, reads, writes }: Launch, code: string): Promise<Pipeline> {
  const label = `dragon:${name}`;
  const types: GPUBufferBindingType[] = [
    'uniform',
    ...Object.keys(reads).map(() => 'read-only-storage' as const),
    ...Object.keys(writes).map(() => 'storage' as const),
  ];
  // An automatic layout would leave out the bindings that a variant of the shader does not touch.
  const layout = device.createBindGroupLayout({
    entries: types.map((type, binding) => ({
      binding,
      visibility: GPUShaderStage.COMPUTE,
      buffer: { type },
    })),
  });
  const module = device.createShaderModule({ label, code });
  try {
    const pipeline = await device.createComputePipelineAsync({
      label,
      layout: device.createPipelineLayout({ bindGroupLayouts: [layout] }),
      compute: { module, entryPoint: 'main' },
    });
    return { pipeline, layout };
  } catch (cause) {
    const [first] = (await module.getCompilationInfo()).messages;
    const reason = first
      ? `${first.message}, in: ${code.split('\n')[first.lineNum - 1]?.trim()}`
      : messageOf(cause);
    throw new Error(`WebGPU failed to compile the shader ${name}: ${reason}`, { cause });
  }
}
