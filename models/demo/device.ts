/** WebGPU that is emulated on the CPU is far slower than WebAssembly. */
export async function chooseDevice(choice: HTMLSelectElement): Promise<void> {
  const adapter = await navigator.gpu?.requestAdapter();
  if (adapter && !adapter.info.isFallbackAdapter) return;
  Object.assign(choice.options[0], {
    disabled: !adapter,
    text: `WebGPU (${adapter ? 'emulated' : 'absent'})`,
  });
  choice.value = 'wasm';
}
