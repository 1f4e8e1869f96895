import { InputError } from '../errors.js';
import type { Model } from '../model.js';

/** One key of a model's metadata, which holds JSON with a version of its own. */
export class MetadataEntry<T extends object> {
  constructor(
    readonly key: string,
    private readonly version: number,
    private readonly isWhole: (value: T) => boolean,
  ) {}

  write({ metadata }: Pick<Model, 'metadata'>, value: T): void {
    metadata.set(this.key, JSON.stringify({ version: this.version, ...value }));
  }

  /** Undefined where the model has none. */
  read({ metadata }: Pick<Model, 'metadata'>): T | undefined {
    const text = metadata.get(this.key);
    if (text === undefined) return undefined;
    try {
      const { version, ...value } = JSON.parse(text) as { version: number };
      if (version > this.version) {
        throw new InputError(
          `The model's '${this.key}' has format ${version}, and this release reads up to ${this.version}. Upgrade dragon-onnx.`,
        );
      }
      if (this.isWhole(value as T)) return value as T;
    } catch (error) {
      if (error instanceof InputError) throw error;
    }
    throw new InputError(`The model's '${this.key}' metadata is damaged. Convert it again.`);
  }
}
