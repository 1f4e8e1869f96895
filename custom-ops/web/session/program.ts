import type { InferenceSession } from 'onnxruntime-common';
import type { Gpu } from '../../webgpu/device/gpu.js';
import type { Slot } from '../../webgpu/device/slot.js';

export interface RunnableStage {
  readonly inputs: readonly string[];
  readonly outputs: readonly string[];
  run(gpu: Gpu, inputs: Slot[], options: InferenceSession.RunOptions): Promise<Slot[]>;
}

/** A model's stages, with the point at which each tensor can go. */
export class Program {
  /** For each stage, the tensors that nothing reads after it. */
  private readonly spent: string[][];

  constructor(
    private readonly stages: readonly RunnableStage[],
    private readonly constants: ReadonlyMap<string, Slot>,
    results: Iterable<string>,
  ) {
    const later = new Set(results);
    this.spent = stages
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
    for (const [index, stage] of this.stages.entries()) {
      const inputs = stage.inputs.map((name) => this.find(slots, name));
      const outputs = await stage.run(gpu, inputs, options);
      outputs.forEach((slot, i) => slots.set(stage.outputs[i], slot));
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
