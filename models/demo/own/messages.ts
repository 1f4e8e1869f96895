// What the page and its worker tell each other.
import type { ModelKind } from '../../../converters/pretrained/create.js';
import type { WebDevice } from '../../../custom-ops/web/index.js';
import type { Metric } from '../../../training/tasks/parts/scoring.js';
import type { Preview } from '../found-view.js';

/** A file with its path, from the chosen folder's name on. */
export type Placed = readonly [path: string, file: File];

export interface RunSettings {
  kind: ModelKind;
  backbone: string | File;
  side: number;
  epochs?: number;
  device: WebDevice;
}

export type Request =
  | { type: 'open'; files: readonly Placed[] }
  | { type: 'train'; settings: RunSettings }
  | { type: 'pause' | 'reset' | 'save' };

/** A held-out picture. `truth` is its class, where it has just one. */
export interface Sample extends Preview {
  truth?: string;
}

export type News =
  | { type: 'status'; text: string; share?: number }
  | { type: 'note'; text: string }
  | { type: 'opened'; lines: string[]; kinds: ModelKind[] }
  | {
      type: 'step';
      step: number;
      totalSteps: number;
      meanLoss: number;
      losses: Record<string, number>;
      secondsLeft?: number;
    }
  | { type: 'best'; metric: Metric; value: number }
  | { type: 'samples'; samples: Sample[] }
  | { type: 'saved'; model: Uint8Array }
  /** Ends each request but `pause`. */
  | { type: 'idle'; error?: string; steps: number; isFinished: boolean };
