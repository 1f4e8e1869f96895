import type { Norm } from '../layers.js';
import type { Feature, Scope } from '../scope.js';

export interface BackboneOptions {
  norm: Norm;
  /** How many of a ResNet's stages training leaves alone, the stem being the first. */
  freezeAt: number;
  /** The side of the square picture that a ViT takes. */
  side: number;
}

/** Feature maps from fine to coarse. For a pyramid, the one at place `i` has a stride of `2 ** (i + 1)`, or is absent. */
export type Backbone = (s: Scope, image: Feature, options: BackboneOptions) => (Feature | undefined)[];
