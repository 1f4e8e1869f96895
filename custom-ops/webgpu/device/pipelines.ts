import { shaderSource, type Launch } from '../launch.js';

export interface Pipeline {
  readonly pipeline: GPUComputePipeline;
  readonly layout: GPUBindGroupLayout;
}

const caches = new WeakMap<GPUDevice, Map<string, Pipeline>>();

/** Compiles each distinct shader once for a device. Sizes are uniforms, so new shapes reuse it. */
export function pipelineFor(device: GPUDevice, launch: Launch): Pipeline {
  const cache = caches.get(device) ?? new Map<string, Pipeline>();
  caches.set(device, cache);
  const code = shaderSource(launch);
  const pipeline = cache.get(code) ?? compile(device, launch, code);
  cache.set(code, pipeline);
  return pipeline;
}

function compile(device: GPUDevice, { name, reads, writes }: Launch, code: string): Pipeline {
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
  const pipeline = device.createComputePipeline({
    label,
    layout: device.createPipelineLayout({ bindGroupLayouts: [layout] }),
    compute: { module: device.createShaderModule({ label, code }), entryPoint: 'main' },
  });
  return { pipeline, layout };
}
