import type { Dim } from '../model.js';

const PRIVATE_PREFIX = '?';

/** True for a name that inference made up, which means nothing outside one builder. */
export function isPrivateDim(dim: Dim): boolean {
  return typeof dim === 'string' && dim.startsWith(PRIVATE_PREFIX);
}

export function withoutPrivateDims(dims: readonly Dim[] | undefined): Dim[] | undefined {
  return dims?.map((dim) => (isPrivateDim(dim) ? null : dim));
}

export function isStatic(dims: readonly Dim[] | undefined): dims is readonly number[] {
  return dims !== undefined && dims.every((dim) => typeof dim === 'number');
}

/** True only when the two shapes are certain to be equal at run time. */
export function sameDims(a: readonly Dim[] | undefined, b: readonly Dim[] | undefined): boolean {
  return !!a && !!b && a.length === b.length && a.every((dim, axis) => dim !== null && dim === b[axis]);
}

export function formatDims(dims: readonly Dim[] | undefined): string {
  return dims ? `[${withoutPrivateDims(dims)!.map((dim) => dim ?? '?')}]` : '[...]';
}

export function range(start: number, end: number): number[] {
  return Array.from({ length: Math.max(end - start, 0) }, (_, i) => start + i);
}

export function unknownDims(rank: number): Dim[] {
  return new Array<Dim>(rank).fill(null);
}

/** Names the sizes that are not known until run time, so that equal computations are seen to agree. */
export class DimAlgebra {
  private made = 0;
  private readonly derived = new Map<string, string>();

  fresh(): string {
    return `${PRIVATE_PREFIX}${++this.made}`;
  }

  /** The size that the formula called `label` gives for `operands`. */
  derive(label: string, operands: readonly Dim[], formula: (...sizes: number[]) => number): Dim {
    if (isStatic(operands)) return formula(...operands);
    if (operands.includes(null)) return null;
    const key = JSON.stringify([label, operands]);
    if (!this.derived.has(key)) this.derived.set(key, this.fresh());
    return this.derived.get(key)!;
  }

  sum(terms: readonly Dim[]): Dim {
    return this.fold('+', terms, 0, (a, b) => a + b);
  }

  product(factors: readonly Dim[]): Dim {
    return factors.includes(0) ? 0 : this.fold('*', factors, 1, (a, b) => a * b);
  }

  /** product(dividend) / product(divisor), cancelling the names that they share. */
  quotient(dividend: readonly Dim[], divisor: readonly Dim[]): Dim {
    const above = [...dividend];
    const below = divisor.filter((dim) => {
      const twin = typeof dim === 'string' ? above.indexOf(dim) : -1;
      if (twin >= 0) above.splice(twin, 1);
      return twin < 0;
    });
    const by = this.product(below);
    if (by === 0) return null;
    const fixed = this.product(above.filter((dim) => typeof dim === 'number')) as number;
    if (typeof by === 'number' && fixed % by === 0) {
      return this.product([fixed / by, ...above.filter((dim) => typeof dim !== 'number')]);
    }
    return this.derive('/', [this.product(above), by], (a, b) => Math.trunc(a / b));
  }

  private fold(
    label: string,
    dims: readonly Dim[],
    unit: number,
    combine: (a: number, b: number) => number,
  ): Dim {
    const fixed = dims.filter((dim) => typeof dim === 'number').reduce(combine, unit);
    const open = dims.filter((dim) => typeof dim !== 'number').sort();
    if (open.length === 0) return fixed;
    return open.length === 1 && fixed === unit ? open[0] : this.derive(label, [fixed, ...open], combine);
  }
}
