import { InputError } from '../../graph/errors.js';
import type { AxisOptions, CastOptions, LayoutOptions, Naming, ReduceOptions } from './options.js';
import { GraphRecorder } from './recorder.js';

/** A tensor's name, or a number. */
type Term = string | number;

/** The operators that stand between the documented ones in real networks. `operator` adds any other. */
export class GlueOperators extends GraphRecorder {
  relu(x: string, options?: Naming & { slope?: number }): string {
    return this.record('Relu', [x], {}, options);
  }

  prelu(
    inputs: readonly [x: string, slope: string],
    options?: LayoutOptions & { channelShared?: boolean },
  ): string {
    return this.record('PRelu', inputs, { channelShared: false, dataFormat: 'NCHW' }, options);
  }

  sigmoid(x: string, options?: Naming): string {
    return this.record('Sigmoid', [x], {}, options);
  }

  tanh(x: string, options?: Naming): string {
    return this.record('Tanh', [x], {}, options);
  }

  softmax(x: string, options?: AxisOptions): string {
    return this.record('Softmax', [x], { axis: 1 }, options);
  }

  dropout(x: string, options?: Naming & { prob?: number; scale?: boolean }): string {
    return this.record('Dropout', [x], { prob: 0.5, scale: true }, options);
  }

  fullyConnected(
    inputs: readonly [x: string, weights: string, bias?: string],
    options: AxisOptions & { numOutput: number; transW?: boolean },
  ): string {
    return this.record('FullyConnected', inputs, { axis: 1, transW: true }, options);
  }

  affine(
    inputs: readonly [x: string, scale: string, bias?: string],
    options?: AxisOptions & { numAxes?: number },
  ): string {
    return this.record('Affine', inputs, { axis: 1, numAxes: 1 }, options);
  }

  add(a: Term, b: Term, options?: Naming): string {
    return this.arithmetic('Add', a, b, options);
  }

  sub(a: Term, b: Term, options?: Naming): string {
    return this.arithmetic('Sub', a, b, options);
  }

  mul(a: Term, b: Term, options?: Naming): string {
    return this.arithmetic('Mul', a, b, options);
  }

  div(a: Term, b: Term, options?: Naming): string {
    return this.arithmetic('Div', a, b, options);
  }

  sum(x: string, options?: ReduceOptions): string {
    return this.record('Reduce', [x], { operation: 'SUM', keepDims: false }, options);
  }

  mean(x: string, options?: ReduceOptions): string {
    return this.record('Reduce', [x], { operation: 'MEAN', keepDims: false }, options);
  }

  concat(inputs: readonly string[], options?: AxisOptions): string {
    return this.record('Concat', inputs, { axis: 0 }, options);
  }

  flatten(x: string, options?: AxisOptions & { numAxes?: number }): string {
    return this.record('Flatten', [x], { axis: 0, numAxes: -1 }, options);
  }

  /** A 0 in `dims` copies a size, a -1 takes what is left, and a string names a tensor that holds the size. */
  reshape(x: string, options: Naming & { dims: readonly Term[] }): string {
    return this.record('Reshape', [x], {}, options);
  }

  transpose(x: string, options?: Naming & { perm?: readonly number[] }): string {
    return this.record('Transpose', [x], {}, options);
  }

  cast(x: string, options: CastOptions): string {
    return this.record('Cast', [x], {}, options);
  }

  stopGradient(x: string, options?: Naming): string {
    return this.record('StopGradient', [x], {}, options);
  }

  /** Dragon gives the result the shape of the first operand, or of the second in the R forms. */
  private arithmetic(type: string, a: Term, b: Term, options?: Naming): string {
    if (![a, b].every((term) => typeof term === 'string' || typeof term === 'number')) {
      throw new InputError(`${type} takes two names or numbers, as in ${type.toLowerCase()}(a, b).`);
    }
    return this.record(
      typeof a === 'number' ? `R${type}` : type,
      [this.tensorFor(a), this.tensorFor(b)],
      {},
      options,
    );
  }
}
