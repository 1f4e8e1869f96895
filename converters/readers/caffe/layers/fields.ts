// Reading the fields that several families of layers have.
import { InputError } from '../../../../graph/errors.js';
import type { Message } from '../../protobuf/message.js';
import type { Arguments, Layer } from '../layer.js';

type Kind = 'int' | 'ints' | 'float' | 'floats' | 'bool';

/** Fields that an operator takes under their own names, and whose defaults are the operator's. */
export function fields(param: Message, kinds: Record<string, Kind>): Arguments {
  return Object.fromEntries(Object.entries(kinds).map(([name, kind]) => [name, param[kind](name)]));
}

/** A layer that is one operator, with the fields of `${stem}_param` as its arguments. */
export function direct(
  type: string,
  stem: string,
  kinds: Record<string, Kind>,
  bottoms = 1,
): (layer: Layer) => void {
  return (layer) => layer.emit(type, layer.inputs(bottoms), fields(layer.param(stem), kinds));
}

/** Height and width from `${stem}_h` and `${stem}_w`, which come together. Empty where both are absent. */
export function sides(param: Message, stem: string, kind: 'int' | 'float'): number[] {
  const given = ['h', 'w'].flatMap((side) => param[kind](`${stem}_${side}`) ?? []);
  if (given.length === 1) throw new InputError(`it needs both ${stem}_h and ${stem}_w, or neither.`);
  return given;
}

/** The weight and the bias, if there is one. */
export function weightAndBias(layer: Layer, param: Message): string[] {
  const blobs = [layer.blob(param, 'weight_filler')];
  if (param.bool('bias_term') ?? true) blobs.push(layer.blob(param, 'bias_filler'));
  param.ignore('bias_filler');
  return blobs;
}

export function outputCount(param: Message): number {
  const count = param.int('num_output') ?? 0;
  if (count < 1) throw new InputError('it needs a num_output of 1 or more.');
  return count;
}
