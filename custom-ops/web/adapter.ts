// Apart from index.ts, whose public declarations must not need WebGPU's types.
import { InputError, quote } from '../../graph/errors.js';

let saidNoWebGpu = false;

/** Undefined where a session with this option runs on 'wasm'. */
export async function findAdapter(device: string | undefined): Promise<GPUAdapter | undefined> {
  if (device === 'wasm' || device === 'cpu') return undefined;
  if (device !== undefined && device !== 'webgpu') {
    throw new InputError(
      `dragon-onnx/web has the devices 'webgpu' and 'wasm', not ${quote(String(device))}.`,
    );
  }
  const request = globalThis.navigator?.gpu?.requestAdapter({ powerPreference: 'high-performance' });
  const adapter = (await request?.catch(() => null)) ?? undefined;
  if (!adapter && device && !saidNoWebGpu) {
    saidNoWebGpu = true;
    console.warn(`dragon-onnx: WebGPU is not available here, so models run on device 'wasm'.`);
  }
  return adapter;
}
