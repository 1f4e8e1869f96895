import { InputError, quote } from '../../../../graph/errors.js';
import { NamePool } from '../../../../graph/name-pool.js';
import type { ArgumentValue, Operator } from '../../../network/operator.js';

/** A tensor by its name, with its number of channels. */
export interface Feature {
  name: string;
  channels: number;
}

/** A tensor that a checkpoint must hold. */
export interface WeightSpec {
  dims: readonly number[];
  trainable: boolean;
}

type Arguments = Readonly<Record<string, ArgumentValue | boolean>>;

/** What the parts of a network add to. */
export class Blueprint {
  readonly operators: Operator[] = [];
  /** By their `state_dict` keys. */
  readonly weights = new Map<string, WeightSpec>();
  readonly names = new NamePool();

  /** `storedDims` serves the few weights that may come in several shapes. */
  constructor(readonly storedDims: (name: string) => readonly number[] | undefined = () => undefined) {}
}

/** A place in the tree of modules, such as `backbone.layer1.0`. It names the weights and operators made there. */
export class Scope {
  constructor(
    private readonly blueprint: Blueprint,
    private readonly path: readonly (string | number)[] = [],
    private readonly isFrozen: boolean = false,
  ) {}

  at(...keys: (string | number)[]): Scope {
    return new Scope(this.blueprint, [...this.path, ...keys], this.isFrozen);
  }

  /** The same place, whose weights training leaves alone. */
  frozen(when: boolean = true): Scope {
    return new Scope(this.blueprint, this.path, this.isFrozen || when);
  }

  /** To ask for a weight again shares it. */
  weight(key: string, dims: readonly number[]): string {
    const name = this.nameOf(key);
    const earlier = this.blueprint.weights.get(name)?.dims;
    if (earlier && earlier.join() !== dims.join())
      throw new InputError(
        `The levels share ${quote(name)}, but differ in their channels. Add a neck such as fpn to BACKBONE.TYPE.`,
      );
    this.blueprint.weights.set(name, { dims, trainable: !this.isFrozen });
    return name;
  }

  storedDims(key: string): readonly number[] | undefined {
    return this.blueprint.storedDims(this.nameOf(key));
  }

  /** Adds an operator of Dragon's 2024 release. `outputs` is their number, or their names. */
  ops(
    type: string,
    inputs: readonly string[],
    args: Arguments,
    outputs: number | readonly string[],
  ): string[] {
    const { names, operators } = this.blueprint;
    const name = names.claim(this.path.length > 0 ? `${this.path.join('.')}/${type}` : type);
    const results =
      typeof outputs === 'number'
        ? Array.from({ length: outputs }, (_, i) => (i === 0 ? name : `${name}:${i}`))
        : outputs;
    const entries = Object.entries(args).map(
      ([key, value]) => [key, typeof value === 'boolean' ? Number(value) : value] as const,
    );
    operators.push({ name, type, inputs: [...inputs], outputs: [...results], args: new Map(entries) });
    return [...results];
  }

  op(type: string, inputs: readonly string[], args: Arguments = {}): string {
    return this.ops(type, inputs, args, 1)[0];
  }

  /** An operator whose result has the channels of `x`. */
  apply(type: string, x: Feature, args: Arguments = {}, others: readonly string[] = []): Feature {
    return { name: this.op(type, [x.name, ...others], args), channels: x.channels };
  }

  private nameOf(key: string): string {
    return [...this.path, key].join('.');
  }
}
