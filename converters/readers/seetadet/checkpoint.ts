import { InputError, quote } from '../../../graph/errors.js';
import { isFloat } from '../../../graph/tensor/data-type.js';
import { deferredFloat32 } from '../../../graph/tensor/deferred.js';
import type { Weights } from '../../network/operator.js';
import type { WeightSpec } from './parts/scope.js';

const MOST_NAMED = 12;

function section(title: string, lines: readonly string[]): string[] {
  const more = lines.length > MOST_NAMED ? [`... and ${lines.length - MOST_NAMED} more`] : [];
  const listed = [...lines.slice(0, MOST_NAMED), ...more].map((line) => `    ${line}`);
  return lines.length > 0 ? [`  ${title} (${lines.length}):`, ...listed] : [];
}

/** Lines that list where the tensors are not just those wanted. `needer` is who wants them. */
export function misfits(
  checkpoint: Weights,
  wanted: ReadonlyMap<string, WeightSpec>,
  needer: string,
): string[] {
  const stored = [...checkpoint].filter(([name]) => wanted.has(name));
  return [
    ...section('Missing', [...wanted.keys()].filter((name) => !checkpoint.has(name)).map(quote)),
    ...section('Spare', [...checkpoint.keys()].filter((name) => !wanted.has(name)).map(quote)),
    ...section(
      'Of another shape',
      stored
        .filter(([name, { dims }]) => dims.join() !== wanted.get(name)!.dims.join())
        .map(
          ([name, { dims }]) =>
            `${quote(name)} is [${dims}], and ${needer} needs [${wanted.get(name)!.dims}]`,
        ),
    ),
    ...section(
      'Not floating-point',
      stored.filter(([, { type }]) => !isFloat(type)).map(([name, { type }]) => `${quote(name)} is ${type}`),
    ),
  ];
}

/** The checkpoint in float32. It must hold just the tensors that the network has. */
export function fitCheckpoint(checkpoint: Weights, wanted: ReadonlyMap<string, WeightSpec>): Weights {
  if (checkpoint.size === 0) {
    throw new InputError(
      "A config needs its checkpoint, such as model_final.pkl. Give the weights with --weights, or the 'weights' option of convert.",
    );
  }
  const problems = misfits(checkpoint, wanted, 'the config');
  if (problems.length > 0) {
    throw new InputError(
      [
        'The checkpoint does not fit this config.',
        ...problems,
        'Give the config that it was trained with.',
      ].join('\n'),
    );
  }
  return new Map(Array.from(checkpoint, ([name, tensor]) => [name, deferredFloat32(tensor)]));
}
