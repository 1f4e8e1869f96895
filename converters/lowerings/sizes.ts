import type { GraphBuilder } from '../../graph/builder.js';
import type { Value } from '../../graph/model.js';

/** A number where it is known now; otherwise an int64 list of one. */
export type Size = number | Value;

export function areFixed(sizes: readonly Size[]): sizes is number[] {
  return sizes.every((size) => typeof size === 'number');
}

/** Integer arithmetic that adds nodes only for sizes that are open until run time. */
export class SizeArithmetic {
  constructor(private readonly g: GraphBuilder) {}

  of(x: Value, axis: number): Size {
    const size = x.dims?.at(axis);
    return typeof size === 'number' ? size : this.g.assume(this.g.dim(x, axis), [1]);
  }

  add(a: Size, b: Size): Size {
    return b === 0 ? a : this.compute('add', a, b, (x, y) => x + y);
  }

  sub(a: Size, b: Size): Size {
    return b === 0 ? a : this.compute('sub', a, b, (x, y) => x - y);
  }

  mul(a: Size, b: Size): Size {
    if (a === 1 || b === 1) return a === 1 ? b : a;
    return this.compute('mul', a, b, (x, y) => x * y);
  }

  div(a: Size, b: Size): Size {
    return b === 1 ? a : this.compute('div', a, b, (x, y) => Math.trunc(x / y));
  }

  /** Never negative for a positive `b`. */
  mod(a: Size, b: Size): Size {
    return this.compute('mod', a, b, (x, y) => ((x % y) + y) % y);
  }

  min(a: Size, b: Size): Size {
    return this.compute('min', a, b, Math.min);
  }

  max(a: Size, b: Size): Size {
    return this.compute('max', a, b, Math.max);
  }

  product(sizes: readonly Size[]): Size {
    return sizes.reduce((a, b) => this.mul(a, b), 1);
  }

  /** `a` where `size` is negative, else `b`. */
  ifNegative(size: Size, a: Size, b: Size): Size {
    if (typeof size === 'number') return size < 0 ? a : b;
    return this.g.where(this.g.less(size, 0), this.g.ints([a]), this.g.ints([b]));
  }

  private compute(
    name: 'add' | 'sub' | 'mul' | 'div' | 'mod' | 'min' | 'max',
    a: Size,
    b: Size,
    fold: (a: number, b: number) => number,
  ): Size {
    return typeof a === 'number' && typeof b === 'number' ? fold(a, b) : this.g[name](a, b);
  }
}
