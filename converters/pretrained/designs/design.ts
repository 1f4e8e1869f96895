import type { Backbone } from '../../readers/seetadet/parts/backbones/backbone.js';

/** The shape of a stored tensor, if there is one of that name. */
export type Shapes = (name: string) => readonly number[] | undefined;

/** The network that a file's tensors seem to be. Building it shows whether they are. */
export interface Design {
  /** For a person, such as `ResNet-18`. */
  name: string;
  /** The nearest of SeetaDet's backbones. */
  type: string;
  backbone: Backbone;
  /** The file's name for each module of the backbone, where that differs. */
  modules: ReadonlyMap<string, string>;
  /** The file's names for the classifier's layers. MobileNetV3 has one before the last. */
  head: { hidden?: string; logits: string };
  /** What the tensors cannot show, and only timm's config rules out. */
  lookalikes?: string;
}

/** How many of the numbered modules there are. At least one, so that its absence is reported. */
export function countModules(has: (index: number) => unknown): number {
  let count = 1;
  while (has(count)) count++;
  return count;
}
