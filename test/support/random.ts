import type { DataType } from '../../graph/tensor/data-type.js';
import { elementCount, tensorOf, type TensorData } from '../../graph/tensor/tensor.js';

/** A seeded source of test data. */
export class Random {
  constructor(private state: number) {}

  /** In [low, high). */
  uniform(low = 0, high = 1): number {
    this.state = (Math.imul(this.state, 1664525) + 1013904223) | 0;
    const mixed = Math.imul(this.state ^ (this.state >>> 16), 0x21f0aaad);
    return low + (((mixed ^ (mixed >>> 15)) >>> 0) / 2 ** 32) * (high - low);
  }

  /** In [low, high], both included. */
  int(low: number, high: number): number {
    return Math.floor(this.uniform(low, high + 1));
  }

  normal(mean = 0, deviation = 1): number {
    return (
      mean + deviation * Math.sqrt(-2 * Math.log(1 - this.uniform())) * Math.cos(2 * Math.PI * this.uniform())
    );
  }

  pick<T>(choices: readonly T[]): T {
    return choices[this.int(0, choices.length - 1)];
  }

  /** Standard normal values unless `draw` says otherwise. */
  tensor(dims: readonly number[], type: DataType = 'float32', draw = () => this.normal()): TensorData {
    return tensorOf(type, dims, Array.from({ length: elementCount(dims) }, draw));
  }
}
