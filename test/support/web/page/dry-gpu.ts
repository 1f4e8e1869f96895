/**
 * Lets work of any size be planned with no GPU: buffers take no memory, and dispatches do nothing. The calls still
 * go to the browser, so the main thread pays for them as it would otherwise. Whatever is read back is zeros.
 */
import { intercept } from './gpu-meter.js';

const STAND_IN_BYTES = 4096;
const LARGEST_UPLOAD = 2 ** 26;
const EMPTY_SHADER = '@compute @workgroup_size(1) fn main() {}';

export function runDry(): void {
  const { STORAGE, UNIFORM, COPY_DST, MAP_READ, MAP_WRITE } = GPUBufferUsage;
  const { createBuffer } = GPUDevice.prototype;
  const standIns = new WeakMap<object, GPUBuffer[]>();
  const sinks = new WeakMap<GPUQueue, GPUBuffer>();

  intercept(GPUDevice, 'createBuffer', (device, [descriptor], original) => {
    if (!sinks.has(device.queue)) {
      sinks.set(device.queue, original({ size: LARGEST_UPLOAD, usage: COPY_DST }));
      const make = () => createBuffer.call(device, { size: STAND_IN_BYTES, usage: STORAGE | UNIFORM });
      standIns.set(device, Array.from({ length: 32 }, make));
    }
    if (descriptor.usage & (MAP_READ | MAP_WRITE)) return original(descriptor);
    // A mapped one is filled through memory of its true size, as it would be.
    const buffer = original(descriptor.mappedAtCreation ? descriptor : { ...descriptor, size: 16 });
    return Object.defineProperty(buffer, 'size', { value: descriptor.size });
  });
  intercept(GPUQueue, 'writeBuffer', (queue, [, , data, start, size], original) => {
    if (data.byteLength <= LARGEST_UPLOAD) original(sinks.get(queue)!, 0, data, start, size);
  });
  intercept(GPUDevice, 'createShaderModule', (_, [{ label }], original) =>
    original({ label, code: EMPTY_SHADER }),
  );
  intercept(GPUDevice, 'createBindGroup', (device, [{ layout, entries }], original) => {
    const buffers = standIns.get(device)!;
    const small = [...entries].map(({ binding }) => ({
      binding,
      resource: { buffer: buffers[binding], size: 256 },
    }));
    return original({ layout, entries: small });
  });
  intercept(GPUComputePassEncoder, 'dispatchWorkgroups', (_, __, original) => original(1));
  for (const method of ['copyBufferToBuffer', 'clearBuffer'] as const)
    intercept(GPUCommandEncoder, method, () => {});
}
