import type { InferenceSession } from 'onnxruntime-common';
import type { Gpu } from '../../webgpu/device/gpu.js';
import type { Slot } from './slot.js';
import type { RunnableStep } from './steps.js';

/** A plan's steps, with the point at which each tensor can go. */
export class Program {
  /** For each step, the tensors that nothing reads after it. */
  private readonly spent: string[][];

  constructor(
    private readonly steps: readonly RunnableStep[],
    private readonly constants: ReadonlyMap<string, Slot>,
    results: Iterable<string>,
  ) {
    const later = new Set(results);
    this.spent = steps
      .toReversed()
      .map(({ inputs, outputs }) => {
        const last = [...new Set([...inputs, ...outputs])].filter((name) => !later.has(name));
        for (const name of last) later.add(name);
        return last;
      })
      .reverse();
  }

  /** `slots` goes in with the feeds and comes out with the results. The caller frees what is left in it. */
  async run(gpu: Gpu, slots: Map<string, Slot>, options: InferenceSession.RunOptions): Promise<void> {
    for (const [index, step] of this.steps.entries()) {
      const inputs = step.inputs.map((name) => this.find(slots, name));
      const outputs = await step.run(gpu, inputs, options);
      outputs.forEach((slot, i) => (step.outputs[i] ? slots.set(step.outputs[i], slot) : slot.free()));
      for (const name of this.spent[index]) {
        slots.get(name)?.free();
        slots.delete(name);
      }
    }
  }

  find(slots: ReadonlyMap<string, Slot>, name: string): Slot {
    return slots.get(name) ?? this.constants.get(name)!;
  }
}
