import { InputError } from '../../graph/errors.js';

/** What reading a dataset brings to light. It goes on past a broken file, so that all are named at once. */
export class Findings {
  readonly errors = new Set<string>();
  readonly warnings = new Set<string>();
  /** What was guessed. */
  readonly notes = new Set<string>();
  /** What was left out, by the kind of thing, as in "pictures with no mask". */
  readonly passedOver = new Map<string, Set<string>>();

  passOver(what: string, names: Iterable<string>): void {
    for (const name of names)
      this.passedOver.set(what, (this.passedOver.get(what) ?? new Set<string>()).add(name));
  }

  /** Undefined where the input is at fault, which is recorded. */
  async attempt<T>(work: () => T | Promise<T>): Promise<T | undefined> {
    try {
      return await work();
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      this.errors.add(error.message);
      return undefined;
    }
  }
}

/** Throws one error that names all faults, if there are any. */
export function refuse(faults: Iterable<string>): void {
  const all = [...faults];
  if (all.length > 0)
    throw new InputError(
      all.length === 1 ? all[0] : [`The data has ${all.length} faults:`, ...all].join('\n  '),
    );
}

export function counted(count: number, thing: string, things: string = `${thing}s`): string {
  return `${count.toLocaleString('en')} ${count === 1 ? thing : things}`;
}
